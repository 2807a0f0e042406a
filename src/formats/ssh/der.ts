import { concat, toHex } from "../../encoding/bytes.ts";
import { malformed } from "../../errors.ts";
import { decodeInteger, encodeInteger } from "./wire.ts";

export const TAG = { integer: 2, bits: 3, octets: 4, null: 5, oid: 6, sequence: 0x30, first: 0xa0 } as const;

const fault = () => malformed("PEM key", "its DER structure is damaged");

/** Reads the little DER that key files use. Lengths are at most two bytes, which is ample for any key. */
export class DerReader {
  #rest: Uint8Array;

  constructor(bytes: Uint8Array) {
    this.#rest = bytes;
  }

  /** The elements of the sequence that is all of `bytes`. */
  static of(bytes: Uint8Array): DerReader {
    const outer = new DerReader(bytes);
    const elements = outer.sequence();
    if (outer.#rest.length > 0) throw fault();
    return elements;
  }

  has(tag: number): boolean {
    return this.#rest[0] === tag;
  }

  read(tag: number): Uint8Array {
    const first = this.#rest[1] ?? 0;
    const start = first < 0x80 ? 2 : 2 + first - 0x80;
    if (!this.has(tag) || first === 0x80 || start > 4) throw fault();
    const length = first < 0x80 ? first : this.#rest.subarray(2, start).reduce((sum, byte) => sum * 256 + byte, 0);
    if (start + length > this.#rest.length) throw fault();
    const content = this.#rest.subarray(start, start + length);
    this.#rest = this.#rest.subarray(start + length);
    return content;
  }

  sequence(): DerReader {
    return new DerReader(this.read(TAG.sequence));
  }

  integer(): bigint {
    return decodeInteger(this.read(TAG.integer));
  }

  /** In hex, as it is encoded. */
  oid(): string {
    return toHex(this.read(TAG.oid));
  }

  /** A bit string of whole bytes. */
  bits(): Uint8Array {
    const content = this.read(TAG.bits);
    if (content[0] !== 0) throw fault();
    return content.subarray(1);
  }
}

export function der(tag: number, ...parts: Uint8Array[]): Uint8Array {
  const content = concat(parts);
  const size = content.length;
  const length = size < 0x80 ? [size] : size < 0x100 ? [0x81, size] : [0x82, size >> 8, size];
  return concat([Uint8Array.of(tag, ...length), content]);
}

export const derInteger = (value: bigint): Uint8Array => der(TAG.integer, encodeInteger(value));
