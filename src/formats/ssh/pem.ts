import { toHex } from "../../encoding/bytes.ts";
import { KaonError } from "../../errors.ts";
import type { Keyset } from "../../keyset/private-keyset.ts";
import type { NistBits } from "../../schemes/nist-curves.ts";
import { DerReader, TAG } from "./der.ts";
import * as keysets from "./keysets.ts";

const ED25519_OID = "2b6570";
const EC_OID = "2a8648ce3d0201";
const CURVE_OIDS: Record<string, NistBits> = { "2a8648ce3d030107": 256, "2b81040022": 384, "2b81040023": 521 };

function unsupportedAlgorithm(): KaonError {
  return new KaonError("UNSUPPORTED", "this PEM key is not Ed25519, P-256, P-384, P-521 or plain RSA; use one that is");
}

function readCurve(parameters: DerReader): NistBits {
  const bits = parameters.has(TAG.oid) && CURVE_OIDS[parameters.oid()];
  if (!bits) throw unsupportedAlgorithm();
  return bits;
}

/** RFC 5280's SubjectPublicKeyInfo. */
function readSpki(bytes: Uint8Array): Promise<Keyset> {
  const fields = DerReader.of(bytes);
  const algorithm = fields.sequence();
  const [oid, key] = [algorithm.oid(), fields.bits()];
  if (oid === keysets.RSA_OID) return keysets.rsaPublic(keysets.readRsaNumbers(key));
  if (oid === EC_OID) return keysets.nistPublic(readCurve(algorithm), key);
  if (oid === ED25519_OID) return keysets.ed25519Public(key);
  throw unsupportedAlgorithm();
}

/** RFC 8017's RSAPrivateKey. */
function readPkcs1(bytes: Uint8Array): Promise<Keyset> {
  const fields = DerReader.of(bytes);
  const next = (): bigint => fields.integer();
  if (next() !== 0n) throw new KaonError("UNSUPPORTED", "this RSA key has more than two primes; use an ordinary one");
  const key = { n: next(), e: next(), d: next(), p: next(), q: next(), dp: next(), dq: next(), qInverse: next() };
  return keysets.rsaPrivate(key);
}

/** RFC 5915's ECPrivateKey, which names its curve unless PKCS #8 has. */
function readSec1(bytes: Uint8Array, bits?: NistBits): Promise<Keyset> {
  const fields = DerReader.of(bytes);
  fields.integer();
  const scalar = BigInt(`0x0${toHex(fields.read(TAG.octets))}`);
  return keysets.nistPrivate(bits ?? readCurve(new DerReader(fields.read(TAG.first))), scalar);
}

/** RFC 5958's OneAsymmetricKey. */
function readPkcs8(bytes: Uint8Array): Promise<Keyset> {
  const fields = DerReader.of(bytes);
  fields.integer();
  const algorithm = fields.sequence();
  const [oid, key] = [algorithm.oid(), fields.read(TAG.octets)];
  if (oid === keysets.RSA_OID) return readPkcs1(key);
  if (oid === EC_OID) return readSec1(key, readCurve(algorithm));
  if (oid === ED25519_OID) return keysets.ed25519Private(new DerReader(key).read(TAG.octets));
  throw unsupportedAlgorithm();
}

const READERS = new Map<string, (der: Uint8Array) => Promise<Keyset>>([
  ["PUBLIC KEY", readSpki],
  ["RSA PUBLIC KEY", (bytes) => keysets.rsaPublic(keysets.readRsaNumbers(bytes))],
  ["PRIVATE KEY", readPkcs8],
  ["ENCRYPTED PRIVATE KEY", readPkcs8],
  ["RSA PRIVATE KEY", readPkcs1],
  ["EC PRIVATE KEY", readSec1],
]);

/** What reads the DER, once it is unlocked, of a PEM block with this label. */
export function pemReader(label: string): (der: Uint8Array) => Promise<Keyset> {
  const read = READERS.get(label);
  if (!read) throw keysets.unsupportedKey(label);
  return read;
}
