import { primitives } from "#primitives";
import type { MlDsaLevel } from "../primitives/interface.ts";
import type { SignAlgorithm } from "./algorithm.ts";

export type SizedSign = SignAlgorithm & { publicKeySize: number; signatureSize: number; seedSize: number };

/** The sizes are those of FIPS 204, section 4. Pure signing, with an empty context. */
function mlDsa(level: MlDsaLevel, category: number, publicKeySize: number, signatureSize: number): SizedSign {
  return {
    name: `ML-DSA-${level}`,
    postQuantum: true,
    hybrid: false,
    category,
    standard: "FIPS 204",
    status: "standard",
    publicKeySize,
    signatureSize,
    seedSize: 32,
    importSecret: async (seed) => (await primitives.mlDsa(level)).fromSeed(seed),
    importPublicKey: async (publicKey) => (await primitives.mlDsa(level)).fromPublicKey(publicKey),
  };
}

export const ML_DSA: Record<MlDsaLevel, SizedSign> = {
  44: mlDsa(44, 2, 1312, 2420),
  65: mlDsa(65, 3, 1952, 3309),
  87: mlDsa(87, 5, 2592, 4627),
};
