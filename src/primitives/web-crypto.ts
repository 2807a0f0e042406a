import type { BulkPrimitives } from "./interface.ts";

/** WebCrypto refuses shared memory, which a caller's input never reaches it in: the engine copies that first. */
type Owned = Uint8Array<ArrayBuffer>;

/** Undefined outside a secure context, where a page has no WebCrypto. */
export function webCrypto(): BulkPrimitives | undefined {
  const { subtle } = globalThis.crypto ?? {};
  if (!subtle) return undefined;
  const imported = new WeakMap<Uint8Array, Promise<CryptoKey>>();
  function aesKey(key: Uint8Array): Promise<CryptoKey> {
    const known = imported.get(key) ?? subtle.importKey("raw", key as Owned, "AES-GCM", false, ["encrypt", "decrypt"]);
    imported.set(key, known);
    return known;
  }
  const gcm = (nonce: Uint8Array): AesGcmParams => ({ name: "AES-GCM", iv: nonce as Owned });
  return {
    aes256Gcm: {
      seal: async (key, nonce, plaintext) =>
        new Uint8Array(await subtle.encrypt(gcm(nonce), await aesKey(key), plaintext as Owned)),
      open: async (key, nonce, sealed) =>
        subtle.decrypt(gcm(nonce), await aesKey(key), sealed as Owned).then(
          (plaintext) => new Uint8Array(plaintext),
          () => undefined,
        ),
    },
    async hmac(hash, key, data) {
      const hmacKey = await subtle.importKey("raw", key as Owned, { name: "HMAC", hash }, false, ["sign"]);
      return new Uint8Array(await subtle.sign("HMAC", hmacKey, data as Owned));
    },
  };
}
