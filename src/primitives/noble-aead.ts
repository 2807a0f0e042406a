import type { Aead } from "./interface.ts";

type NobleAead = (
  key: Uint8Array,
  nonce: Uint8Array,
) => Record<"encrypt" | "decrypt", (data: Uint8Array) => Uint8Array>;

export function nobleAead(cipher: NobleAead, nonceSize: number): Aead {
  return {
    nonceSize,
    seal: (key, nonce, plaintext, output) => output.set(cipher(key, nonce).encrypt(plaintext)),
    open(key, nonce, sealed, output) {
      try {
        output.set(cipher(key, nonce).decrypt(sealed));
        return true;
      } catch {
        return false;
      }
    },
  };
}
