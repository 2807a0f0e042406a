import type { SignAlgorithm } from "./algorithm.ts";
import { nobleSigner } from "./noble-signer.ts";

/** Padded signatures, so that all have one size. How a seed gives a key is noble's, which is why noble is pinned. */
function falcon(degree: 512 | 1024, category: number, publicKeySize: number, signatureSize: number): SignAlgorithm {
  return {
    name: `Falcon-${degree}`,
    postQuantum: true,
    hybrid: false,
    category,
    standard: "NIST round 3",
    status: "experimental",
    publicKeySize,
    signatureSize,
    seedSize: 48,
    ...nobleSigner(async () => (await import("@noble/post-quantum/falcon.js"))[`falcon${degree}padded`]),
  };
}

export const FALCON: SignAlgorithm[] = [falcon(512, 1, 897, 666), falcon(1024, 5, 1793, 1280)];
