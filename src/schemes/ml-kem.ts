import { primitives } from "#primitives";
import type { MlKemSize } from "../primitives/interface.ts";
import type { KemAlgorithm } from "./algorithm.ts";

type SizedKem = KemAlgorithm & { publicKeySize: number; ciphertextSize: number; seedSize: number };

/** The sizes are those of FIPS 203, section 8. The seed is d ‖ z. */
function mlKem(size: MlKemSize, category: number, publicKeySize: number, ciphertextSize: number): SizedKem {
  return {
    name: `ML-KEM-${size}`,
    postQuantum: true,
    hybrid: false,
    category,
    standard: "FIPS 203",
    status: "standard",
    publicKeySize,
    ciphertextSize,
    seedSize: 64,
    importSecret: async (seed) => (await primitives.mlKem(size)).fromSeed(seed),
    importPublicKey: async (publicKey) => (await primitives.mlKem(size)).fromPublicKey(publicKey),
  };
}

export const ML_KEM: Record<MlKemSize, SizedKem> = {
  512: mlKem(512, 1, 800, 768),
  768: mlKem(768, 3, 1184, 1088),
  1024: mlKem(1024, 5, 1568, 1568),
};
