import { primitives } from "#primitives";
import { concat, utf8 } from "../encoding/bytes.ts";
import type { AgreementGroup, MlKemSize } from "../primitives/interface.ts";
import type { KemAlgorithm } from "./algorithm.ts";
import { ML_KEM } from "./ml-kem.ts";
import { NIST_CURVES, nistGroup } from "./nist-curves.ts";

interface Parameters {
  size: MlKemSize;
  curveName: string;
  standard: string;
  label: string;
  scalarSize: number;
  pointSize: number;
  group(): Promise<AgreementGroup>;
}

/** X-Wing and its P-384 sibling share one construction. It is spelt out here so that each half can be native. */
function hybridKem({ size, curveName, standard, label, scalarSize, pointSize, group }: Parameters): KemAlgorithm {
  const lattice = ML_KEM[size];
  const labelBytes = utf8(label);
  const combine = (latticeSecret: Uint8Array, curveSecret: Uint8Array, ephemeral: Uint8Array, recipient: Uint8Array) =>
    primitives.hash("SHA3-256", concat([latticeSecret, curveSecret, ephemeral, recipient, labelBytes]));

  return {
    name: `${lattice.name}+${curveName}`,
    postQuantum: true,
    hybrid: true,
    category: lattice.category,
    standard,
    status: "draft",
    publicKeySize: lattice.publicKeySize + pointSize,
    ciphertextSize: lattice.ciphertextSize + pointSize,
    seedSize: 32,

    async importSecret(seed) {
      const expanded = primitives.shake256(seed, lattice.seedSize + scalarSize);
      const first = await lattice.importSecret(expanded.subarray(0, lattice.seedSize));
      const second = (await group()).fromSecret(expanded.subarray(lattice.seedSize));
      return {
        publicKey: concat([first.publicKey, second.publicKey]),
        async decapsulate(ciphertext) {
          const latticeSecret = await first.decapsulate(ciphertext.subarray(0, lattice.ciphertextSize));
          const ephemeral = ciphertext.subarray(lattice.ciphertextSize);
          return combine(latticeSecret, second.agree(ephemeral), ephemeral, second.publicKey);
        },
      };
    },

    async importPublicKey(publicKey) {
      const first = await lattice.importPublicKey(publicKey.subarray(0, lattice.publicKeySize));
      const point = publicKey.subarray(lattice.publicKeySize);
      const curve = await group();
      return {
        async encapsulate() {
          const { ciphertext, sharedSecret } = await first.encapsulate();
          const ephemeral = curve.generate();
          return {
            ciphertext: concat([ciphertext, ephemeral.publicKey]),
            sharedSecret: combine(sharedSecret, ephemeral.agree(point), ephemeral.publicKey, point),
          };
        },
      };
    },
  };
}

export const HYBRID_KEMS: KemAlgorithm[] = [
  hybridKem({
    size: 768,
    curveName: "X25519",
    standard: "draft-connolly-cfrg-xwing-kem",
    label: "\\.//^\\",
    scalarSize: 32,
    pointSize: 32,
    group: primitives.x25519,
  }),
  hybridKem({
    ...NIST_CURVES[384],
    size: 1024,
    curveName: "P-384",
    standard: "draft-irtf-cfrg-concrete-hybrid-kems",
    label: "MLKEM1024-P384",
    group: () => nistGroup(384),
  }),
];
