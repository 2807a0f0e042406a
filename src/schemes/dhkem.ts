import { primitives } from "#primitives";
import { concat, EMPTY, u8, utf8 } from "../encoding/bytes.ts";
import type { AgreementGroup, HashName } from "../primitives/interface.ts";
import { CLASSICAL, type KemAlgorithm } from "./algorithm.ts";
import { NIST_CURVES, type NistBits, nistGroup } from "./nist-curves.ts";

interface Parameters {
  name: string;
  /** From RFC 9180, section 7.1. */
  kemId: number;
  hash: HashName;
  pointSize: number;
  seedSize: number | null;
  group(): Promise<AgreementGroup>;
}

function dhkem({ name, kemId, hash, pointSize, seedSize, group }: Parameters): KemAlgorithm {
  const suite = concat([utf8("HPKE-v1KEM"), Uint8Array.of(0, kemId)]);

  /** RFC 9180, section 4.1. The secret is as long as the hash, so HKDF-Expand is a single block. */
  function extractAndExpand(dh: Uint8Array, ephemeral: Uint8Array, recipient: Uint8Array): Uint8Array {
    const prk = primitives.hmac(hash, EMPTY, concat([suite, utf8("eae_prk"), dh]));
    const info = concat([Uint8Array.of(0, prk.length), suite, utf8("shared_secret"), ephemeral, recipient]);
    return primitives.hmac(hash, prk, concat([info, u8(1)]));
  }

  return {
    ...CLASSICAL,
    name,
    standard: "RFC 9180",
    publicKeySize: pointSize,
    ciphertextSize: pointSize,
    seedSize,
    async importSecret(secret) {
      const { publicKey, agree } = await (await group()).fromSecret(secret);
      return {
        publicKey,
        decapsulate: async (ephemeral) => extractAndExpand(await agree(ephemeral), ephemeral, publicKey),
      };
    },
    async importPublicKey(recipient) {
      const curve = await group();
      return {
        async encapsulate() {
          const { publicKey, agree } = await curve.generate();
          return {
            ciphertext: publicKey,
            sharedSecret: extractAndExpand(await agree(recipient), publicKey, recipient),
          };
        },
      };
    },
  };
}

function nistDhkem(bits: NistBits, kemId: number): KemAlgorithm {
  return dhkem({ ...NIST_CURVES[bits], name: `P-${bits}`, kemId, seedSize: null, group: () => nistGroup(bits) });
}

export const DHKEMS: KemAlgorithm[] = [
  dhkem({ name: "X25519", kemId: 0x20, hash: "SHA-256", pointSize: 32, seedSize: 32, group: primitives.x25519 }),
  nistDhkem(256, 0x10),
  nistDhkem(384, 0x11),
  nistDhkem(521, 0x12),
];
