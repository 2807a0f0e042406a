import { cbc } from "@noble/ciphers/aes.js";
import { md5 } from "@noble/hashes/legacy.js";
import { concat, copyOf, fromHex } from "../../encoding/bytes.ts";
import type { Passphrase } from "../../envelope/passphrase.ts";
import { checkLimit, malformed } from "../../errors.ts";
import { passphraseBytes, unsupportedLock, wrongPassphrase } from "./ciphers.ts";
import { DerReader, TAG } from "./der.ts";

const PBES2_OID = "2a864886f70d01050d";
const PBKDF2_OID = "2a864886f70d01050c";
const HMAC_OIDS: Record<string, string> = {
  "2a864886f70d0207": "SHA-1",
  "2a864886f70d0209": "SHA-256",
  "2a864886f70d020a": "SHA-384",
  "2a864886f70d020b": "SHA-512",
};
const AES_CBC_KEY_SIZES: Record<string, number> = {
  "608648016503040102": 16,
  "608648016503040116": 24,
  "60864801650304012a": 32,
};
const MAX_PBKDF2_ITERATIONS = 10_000_000;

function checkBlocks(iv: Uint8Array, body: Uint8Array): void {
  if (iv.length !== 16 || body.length % 16 !== 0) throw malformed("PEM key", "its locked part is damaged");
}

/** Nothing authenticates these keys, so only the padding and the outer structure tell a wrong passphrase. */
function decrypt(key: Uint8Array, iv: Uint8Array, body: Uint8Array): Uint8Array {
  try {
    const plain = cbc(key, copyOf(iv)).decrypt(copyOf(body));
    DerReader.of(plain).integer();
    return plain;
  } catch {
    throw wrongPassphrase();
  }
}

/** OpenSSL's traditional lock, which ssh-keygen used until 2018. `dekInfo` is the header of that name. */
export async function unlockTraditional(body: Uint8Array, dekInfo: string, passphrase: Passphrase | undefined) {
  const [, bits, hex] = /^AES-(128|192|256)-CBC,([0-9a-f]{32})$/i.exec(dekInfo) ?? [];
  if (!hex) throw unsupportedLock(dekInfo.split(",")[0] as string);
  const iv = fromHex(hex);
  checkBlocks(iv, body);
  const salted = concat([await passphraseBytes(passphrase), iv.subarray(0, 8)]);
  const first = md5(salted);
  return decrypt(concat([first, md5(concat([first, salted]))]).slice(0, Number(bits) / 8), iv, body);
}

/** RFC 8018's PBES2, with PBKDF2 and AES-CBC. */
export async function unlockPkcs8(bytes: Uint8Array, passphrase: Passphrase | undefined): Promise<Uint8Array> {
  const fields = DerReader.of(bytes);
  const [method, body] = [fields.sequence(), fields.read(TAG.octets)];
  if (method.oid() !== PBES2_OID) throw unsupportedLock("a method older than PBES2");
  const parts = method.sequence();
  const [kdf, cipher] = [parts.sequence(), parts.sequence()];
  if (kdf.oid() !== PBKDF2_OID) throw unsupportedLock("a KDF other than PBKDF2");
  const options = kdf.sequence();
  const [salt, iterations] = [copyOf(options.read(TAG.octets)), Number(options.integer())];
  checkLimit("the key's number of PBKDF2 iterations", iterations, MAX_PBKDF2_ITERATIONS);
  if (iterations === 0) throw malformed("PEM key", "it asks for no iterations");
  if (options.has(TAG.integer)) options.integer();
  const hash = options.has(TAG.sequence) ? HMAC_OIDS[options.sequence().oid()] : "SHA-1";
  const keySize = AES_CBC_KEY_SIZES[cipher.oid()];
  if (!hash || !keySize) throw unsupportedLock(hash ? "a cipher other than AES-CBC" : "an unusual hash");
  const iv = cipher.read(TAG.octets);
  checkBlocks(iv, body);
  const secret = copyOf(await passphraseBytes(passphrase));
  const base = await crypto.subtle.importKey("raw", secret, "PBKDF2", false, ["deriveBits"]);
  const key = await crypto.subtle.deriveBits({ name: "PBKDF2", hash, salt, iterations }, base, 8 * keySize);
  return decrypt(new Uint8Array(key), iv, body);
}
