import { fromHex, toHex } from "../../encoding/bytes.ts";
import { KaonError, malformed } from "../../errors.ts";

/** Twice the largest RSA modulus that a keyset may have, so that a key just too large is told its size. */
const MAX_INTEGER_SIZE = 2049;

/** SSH's mpint and DER's INTEGER are the same bytes: big-endian, with a sign bit. No key holds a negative one. */
export function decodeInteger(bytes: Uint8Array): bigint {
  if (bytes.length > MAX_INTEGER_SIZE)
    throw new KaonError("LIMIT", "this key is too large; use one of up to 8192 bits");
  if ((bytes[0] ?? 0) >= 0x80) throw malformed("key", "it holds a negative number");
  return BigInt(`0x0${toHex(bytes)}`);
}

/** In `size` bytes, or else in the fewest that leave the sign bit clear. */
export function encodeInteger(value: bigint, size = Math.floor(value.toString(2).length / 8) + 1): Uint8Array {
  const hex = value.toString(16).padStart(2 * size, "0");
  if (hex.length > 2 * size) throw malformed("key", "it holds a number that is too large");
  return fromHex(hex);
}
