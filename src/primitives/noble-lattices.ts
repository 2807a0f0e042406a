import type { ml_dsa65 } from "@noble/post-quantum/ml-dsa.js";
import type { ml_kem768 } from "@noble/post-quantum/ml-kem.js";
import type { MlDsaLevel, MlKemSize, SeededKem, SeededSigner } from "./interface.ts";

export const nobleMlKem = async (size: MlKemSize): Promise<SeededKem> =>
  seededKem((await import("@noble/post-quantum/ml-kem.js"))[`ml_kem${size}`]);

export const nobleMlDsa = async (level: MlDsaLevel): Promise<SeededSigner> =>
  seededSigner((await import("@noble/post-quantum/ml-dsa.js"))[`ml_dsa${level}`]);

export function seededKem(kem: typeof ml_kem768): SeededKem {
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

export function seededSigner(dsa: typeof ml_dsa65): SeededSigner {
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
