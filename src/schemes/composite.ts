import { primitives } from "#primitives";
import { concat, u8, utf8 } from "../encoding/bytes.ts";
import type { MlDsaLevel } from "../primitives/interface.ts";
import type { SignAlgorithm } from "./algorithm.ts";
import { ED448, ED25519 } from "./eddsa.ts";
import { ML_DSA, type SizedSign } from "./ml-dsa.ts";

const PREFIX = utf8("CompositeAlgorithmSignatures2025");

const PREHASHES = {
  SHA512: (message: Uint8Array) => primitives.hash("SHA-512", message),
  SHAKE256: (message: Uint8Array) => primitives.shake256(message, 64),
};

/** Composite ML-DSA with an empty context. In keys, secrets and signatures the ML-DSA part comes first. */
function composite(level: MlDsaLevel, curve: SizedSign, prehash: keyof typeof PREHASHES): SignAlgorithm {
  const lattice = ML_DSA[level];
  const label = utf8(`COMPSIG-MLDSA${level}-${curve.name}-${prehash}`);
  const represent = (message: Uint8Array): Uint8Array => concat([PREFIX, label, u8(0), PREHASHES[prehash](message)]);

  return {
    name: `${lattice.name}+${curve.name}`,
    postQuantum: true,
    hybrid: true,
    category: lattice.category,
    standard: "draft-ietf-lamps-pq-composite-sigs-19",
    status: "draft",
    publicKeySize: lattice.publicKeySize + curve.publicKeySize,
    signatureSize: lattice.signatureSize + curve.signatureSize,
    seedSize: lattice.seedSize + curve.seedSize,

    async importSecret(secret) {
      const first = (await primitives.mlDsa(level)).fromSeed(secret.subarray(0, lattice.seedSize));
      const second = await curve.importSecret(secret.subarray(lattice.seedSize));
      return {
        publicKey: concat([first.publicKey, second.publicKey]),
        async sign(message) {
          const signed = represent(message);
          return concat([first.sign(signed, label), await second.sign(signed)]);
        },
      };
    },

    async importPublicKey(publicKey) {
      const first = (await primitives.mlDsa(level)).fromPublicKey(publicKey.subarray(0, lattice.publicKeySize));
      const second = await curve.importPublicKey(publicKey.subarray(lattice.publicKeySize));
      return {
        async verify(message, signature) {
          const signed = represent(message);
          const latticeIsGood = first.verify(signed, signature.subarray(0, lattice.signatureSize), label);
          const curveIsGood = await second.verify(signed, signature.subarray(lattice.signatureSize));
          return latticeIsGood && curveIsGood;
        },
      };
    },
  };
}

export const COMPOSITES: SignAlgorithm[] = [
  composite(44, ED25519, "SHA512"),
  composite(65, ED25519, "SHA512"),
  composite(87, ED448, "SHAKE256"),
];
