import type { MlDsaLevel, MlKemSize, SeededKem, SeededSigner } from "./interface.ts";

export async function nobleMlKem(size: MlKemSize): Promise<SeededKem> {
  const kem = (await import("@noble/post-quantum/ml-kem.js"))[`ml_kem${size}`];
  return {
    fromSeed(seed) {
      const { publicKey, secretKey } = kem.keygen(seed);
      const prepared = kem.prepare(publicKey);
      return { publicKey, decapsulate: (ciphertext) => prepared.decapsulate(ciphertext, secretKey) };
    },
    fromPublicKey(publicKey) {
      const prepared = kem.prepare(publicKey);
      return {
        encapsulate() {
          const { cipherText, sharedSecret } = prepared.encapsulate();
          return { ciphertext: cipherText, sharedSecret };
        },
      };
    },
  };
}

export async function nobleMlDsa(level: MlDsaLevel): Promise<SeededSigner> {
  const dsa = (await import("@noble/post-quantum/ml-dsa.js"))[`ml_dsa${level}`];
  return {
    fromSeed(seed) {
      const { publicKey, secretKey } = dsa.keygen(seed);
      return { publicKey, sign: (message, context) => dsa.sign(message, secretKey, { context }) };
    },
    fromPublicKey: (publicKey) => ({
      verify: (message, signature, context) => dsa.verify(signature, message, publicKey, { context }),
    }),
  };
}
