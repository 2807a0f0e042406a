import type { Signer as NobleSigner } from "@noble/post-quantum/utils.js";
import type { SignAlgorithm } from "./algorithm.ts";

/** The methods of an algorithm that noble alone provides. Its code is loaded on first use. */
export function nobleSigner(load: () => Promise<NobleSigner>): Pick<SignAlgorithm, "importSecret" | "importPublicKey"> {
  return {
    async importSecret(seed) {
      const signer = await load();
      const { publicKey, secretKey } = signer.keygen(seed);
      return { publicKey, sign: (message) => signer.sign(message, secretKey) };
    },
    async importPublicKey(publicKey) {
      const signer = await load();
      return { verify: (message, signature) => signer.verify(signature, message, publicKey) };
    },
  };
}
