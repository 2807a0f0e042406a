import { concat, equalBytes, utf8 } from "../../encoding/bytes.ts";
import type { Passphrase } from "../../envelope/passphrase.ts";
import { checkLimit, malformed } from "../../errors.ts";
import type { PrivateKeyset } from "../../keyset/private-keyset.ts";
import type { PublicKeyset } from "../../keyset/public-keyset.ts";
import { passphraseBytes, suiteOf, unsupportedLock, wrongPassphrase } from "./ciphers.ts";
import { ed25519Private, nistPrivate, rsaPrivate } from "./keysets.ts";
import { nistBitsOf, readPoint, readPublicBlob } from "./public-key.ts";
import { decodeInteger, WireReader } from "./wire.ts";

// The format is in OpenSSH's PROTOCOL.key.
const MAGIC = utf8("openssh-key-v1\0");
/** ssh-keygen's default is 16 or 24, and the usual advice 100. */
const MAX_BCRYPT_ROUNDS = 1024;

/** An OpenSSH private key, of which only the public part has been read. */
interface OpenSshKey {
  public: PublicKeyset;
  unlock(passphrase: Passphrase | undefined): Promise<PrivateKeyset>;
}

interface Box {
  cipher: string;
  kdf: string;
  kdfOptions: Uint8Array;
  body: Uint8Array;
  tag: Uint8Array;
}

async function decrypt({ cipher, kdf, kdfOptions, body, tag }: Box, passphrase: Passphrase | undefined) {
  const suite = suiteOf(cipher);
  if (kdf !== "bcrypt") throw unsupportedLock(kdf);
  const options = new WireReader(kdfOptions);
  const salt = options.string();
  const rounds = options.uint32();
  checkLimit("the key's number of bcrypt rounds", rounds, MAX_BCRYPT_ROUNDS);
  if (rounds === 0 || salt.length === 0 || body.length % suite.blockSize !== 0 || tag.length !== suite.tagSize) {
    throw malformed("SSH key", "its locked part is damaged");
  }
  const secret = await passphraseBytes(passphrase);
  const derived = new Uint8Array(suite.keySize + suite.ivSize);
  const { default: bcrypt } = await import("bcrypt-pbkdf");
  if (bcrypt.pbkdf(secret, secret.length, salt, salt.length, derived, derived.length, rounds) !== 0) {
    throw malformed("SSH key", "its salt is damaged");
  }
  return suite.decrypt(derived.slice(0, suite.keySize), derived.slice(suite.keySize), concat([body, tag]));
}

function readSecrets(wire: WireReader): Promise<PrivateKeyset> {
  const integer = (): bigint => decodeInteger(wire.string());
  const type = wire.text();
  if (type === "ssh-ed25519") {
    wire.string(32);
    return ed25519Private(wire.string(64).subarray(0, 32));
  }
  if (type === "ssh-rsa") {
    return rsaPrivate({ n: integer(), e: integer(), d: integer(), qInverse: integer(), p: integer(), q: integer() });
  }
  const bits = nistBitsOf(type);
  // The type is not quoted: in a damaged key, these bytes may be secret.
  if (!bits) throw malformed("SSH key", "its private part is damaged");
  readPoint(wire, bits);
  return nistPrivate(bits, integer());
}

export async function readOpenSshKey(bytes: Uint8Array): Promise<OpenSshKey> {
  const wire = new WireReader(bytes);
  if (!equalBytes(wire.take(MAGIC.length), MAGIC)) throw malformed("SSH key", "it does not start as one");
  const lock = { cipher: wire.text(), kdf: wire.text(), kdfOptions: wire.string() };
  if (![lock.cipher, lock.kdf].every((name) => /^[\w@.-]{1,64}$/.test(name)) || wire.uint32() !== 1) {
    throw malformed("SSH key", "its header is damaged");
  }
  const publicKeyset = await readPublicBlob(wire.string());
  const box = { ...lock, body: wire.string(), tag: wire.rest() };
  const isLocked = box.cipher !== "none";

  async function unlock(passphrase: Passphrase | undefined): Promise<PrivateKeyset> {
    const secrets = new WireReader(isLocked ? await decrypt(box, passphrase) : box.body);
    const [check, repeated] = [secrets.uint32(), secrets.uint32()];
    if (check !== repeated) throw isLocked ? wrongPassphrase() : malformed("SSH key", "its check numbers differ");
    const keyset = await readSecrets(secrets);
    if (keyset.fingerprint === publicKeyset.fingerprint) return keyset;
    throw malformed("SSH key", "its private part does not match its public part");
  }
  return { public: publicKeyset, unlock };
}
