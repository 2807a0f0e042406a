import type { SignAlgorithm } from "./algorithm.ts";
import { nobleSigner } from "./noble-signer.ts";

/** FIPS 205, table 2: the parameter set, n, the category and the signature's size. */
const PARAMETERS = [
  ["128s", 16, 1, 7856],
  ["128f", 16, 1, 17088],
  ["192s", 24, 3, 16224],
  ["192f", 24, 3, 35664],
  ["256s", 32, 5, 29792],
  ["256f", 32, 5, 49856],
] as const;

/** Pure signing, with an empty context. The seed is SK.seed ‖ SK.prf ‖ PK.seed. */
export const SLH_DSA: SignAlgorithm[] = (["sha2", "shake"] as const).flatMap((hash) =>
  PARAMETERS.map(([set, n, category, signatureSize]) => ({
    name: `SLH-DSA-${hash.toUpperCase()}-${set}`,
    postQuantum: true,
    hybrid: false,
    category,
    standard: "FIPS 205",
    status: "standard",
    publicKeySize: 2 * n,
    signatureSize,
    seedSize: 3 * n,
    ...nobleSigner(async () => (await import("@noble/post-quantum/slh-dsa.js"))[`slh_dsa_${hash}_${set}`]),
  })),
);
