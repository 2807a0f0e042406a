import { kdf } from "../primitives/kdf.ts";
import type { Scheme } from "../schemes/algorithm.ts";
import type { Secrets } from "./private-keyset.ts";

export const MASTER_SEED_SIZE = 32;

/** Undefined if one of the scheme's algorithms has no seeded key generation. */
export function secretsFromSeed({ name, sign, kem }: Scheme, masterSeed: Uint8Array): Secrets | undefined {
  if (sign.seedSize === null || kem.seedSize === null) return undefined;
  return {
    signSecret: kdf(masterSeed, sign.seedSize, "kaon/1 sign secret", name),
    kemSecret: kdf(masterSeed, kem.seedSize, "kaon/1 kem secret", name),
    masterSeed,
  };
}
