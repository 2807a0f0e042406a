import { gcm } from "@noble/ciphers/aes.js";
import { chacha20poly1305, xchacha20poly1305 } from "@noble/ciphers/chacha.js";
import { ed25519, x25519 } from "@noble/curves/ed25519.js";
import { hkdf } from "@noble/hashes/hkdf.js";
import { hmac } from "@noble/hashes/hmac.js";
import { scryptAsync } from "@noble/hashes/scrypt.js";
import { sha256, sha384, sha512 } from "@noble/hashes/sha2.js";
import { sha3_256, shake256 } from "@noble/hashes/sha3.js";
import { randomBytes } from "@noble/hashes/utils.js";
import { copyOf } from "../encoding/bytes.ts";
import type { ByteReader } from "../encoding/reader.ts";
import { KaonError, malformed } from "../errors.ts";
import type { Agreement, Primitives } from "./interface.ts";
import { nobleAead } from "./noble-aead.ts";
import { nobleMlDsa, nobleMlKem } from "./noble-lattices.ts";
import { webCrypto } from "./web-crypto.ts";

const HASHES = { "SHA-256": sha256, "SHA-384": sha384, "SHA-512": sha512, "SHA3-256": sha3_256 };

async function* through(codec: GenericTransformStream, input: ByteReader): AsyncGenerator<Uint8Array> {
  const writer = codec.writable.getWriter();
  const output: ReadableStreamDefaultReader<Uint8Array> = codec.readable.getReader();
  const feed = async (): Promise<void> => {
    for await (const piece of input.rest()) await writer.write(copyOf(piece));
    await writer.close();
  };
  let inputError: unknown;
  feed().catch((error: unknown) => {
    inputError = error;
    return writer.abort(error).catch(() => {});
  });
  try {
    for (let step = await output.read(); !step.done; step = await output.read()) yield step.value;
  } catch {
    throw inputError instanceof KaonError ? inputError : malformed("compressed data", "it does not inflate");
  }
}

let crcTable: Uint32Array | undefined;

/** The checksum of ZIP and gzip, which no web interface offers. */
function crc32(data: Uint8Array, previous: number): number {
  crcTable ??= Uint32Array.from({ length: 256 }, (_, byte) => {
    let remainder = byte;
    for (let bit = 0; bit < 8; bit++) remainder = (remainder >>> 1) ^ (remainder & 1 ? 0xedb88320 : 0);
    return remainder;
  });
  let crc = ~previous;
  for (let i = 0; i < data.length; i++) crc = (crc >>> 8) ^ (crcTable[(crc ^ (data[i] as number)) & 0xff] as number);
  return ~crc >>> 0;
}

/** For browsers, and any runtime without node:crypto. */
export const primitives: Primitives = {
  randomBytes,
  hash: (name, data) => HASHES[name](data),
  createSha512: () => sha512.create(),
  shake256: (data, length) => shake256(data, { dkLen: length }),
  hmac: (name, key, data) => hmac(HASHES[name], key, data),
  hkdf: (secret, info, length) => hkdf(sha512, secret, undefined, info, length),
  scrypt: (password, salt, logN) =>
    scryptAsync(password, salt, { N: 2 ** logN, r: 8, p: 1, dkLen: 32, maxmem: 2 ** (logN + 11) }),

  aes256Gcm: nobleAead(gcm, 12),
  chacha20Poly1305: nobleAead(chacha20poly1305, 12),
  xchacha20Poly1305: nobleAead(xchacha20poly1305, 24),
  bulk: webCrypto(),

  async x25519() {
    const fromSecret = (secret: Uint8Array): Agreement => ({
      publicKey: x25519.getPublicKey(secret),
      agree: (peer) => x25519.getSharedSecret(secret, peer),
    });
    return { fromSecret, generate: () => fromSecret(randomBytes(32)) };
  },
  async ed25519() {
    return {
      fromSeed: (seed) => ({ publicKey: ed25519.getPublicKey(seed), sign: (message) => ed25519.sign(message, seed) }),
      fromPublicKey: (publicKey) => ({
        verify: (message, signature) => ed25519.verify(signature, message, publicKey, { zip215: false }),
      }),
    };
  },
  mlKem: nobleMlKem,
  mlDsa: nobleMlDsa,

  gzip: (input) => through(new CompressionStream("gzip"), input),
  // The Compression Standard makes anything after the first member an error.
  gunzip: (input) => through(new DecompressionStream("gzip"), input),
  zipCodec: async () => ({
    crc32,
    deflate: (input) => through(new CompressionStream("deflate-raw"), input),
    inflate: (input) => through(new DecompressionStream("deflate-raw"), input),
  }),
};
