import { primitives } from "#primitives";
import { concat, EMPTY, u8 } from "../encoding/bytes.ts";
import { tuple } from "../encoding/frames.ts";

/** SHA-512 of a label and its parts. */
export function hashTuple(label: string, ...parts: (Uint8Array | string)[]): Uint8Array {
  return primitives.hash("SHA-512", tuple(label, ...parts));
}

/** The format's KDF. */
export function kdf(secret: Uint8Array, length: number, label: string, ...parts: (Uint8Array | string)[]): Uint8Array {
  return primitives.hkdf(secret, hashTuple(label, ...parts), length);
}

/** `kdf` with 32 bytes of output, for a secret that is used very often: HKDF's first step is done only once. */
export function kdfOf(secret: Uint8Array): (label: string, ...parts: (Uint8Array | string)[]) => Uint8Array {
  const extracted = primitives.hmac("SHA-512", EMPTY, secret);
  return (label, ...parts) =>
    primitives.hmac("SHA-512", extracted, concat([hashTuple(label, ...parts), u8(1)])).subarray(0, 32);
}
