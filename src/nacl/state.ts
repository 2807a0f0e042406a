import { KaonError } from "../errors.ts";
import type { Parts } from "./data.ts";
import { attempt, data, outOfMemory, type Sodium } from "./sodium.ts";

/** An address in WebAssembly's memory. */
type Address = ReturnType<Sodium["crypto_sign_init"]>;

interface Heap {
  HEAPU8: Uint8Array;
  _malloc(size: number): number;
  _free(address: number): void;
}

/**
 * The state of a multi-part operation. Between calls it lives in JavaScript's memory: in libsodium's, which nothing
 * collects, an abandoned one would stay for good, with its key.
 */
export class State {
  readonly #heap: Heap;
  readonly #bytes: Uint8Array;

  /** Takes over, and frees, the `size` bytes that an `init` function left at `address`. */
  constructor(sodium: Sodium, address: Address, size: number) {
    this.#heap = (sodium as unknown as { libsodium: Heap }).libsodium;
    this.#bytes = new Uint8Array(size);
    this.#takeBack(Number(address));
  }

  use<T>(call: (address: Address) => T | false, failure?: () => KaonError): T {
    const address = this.#heap._malloc(this.#bytes.length);
    if (address === 0) throw outOfMemory();
    this.#heap.HEAPU8.set(this.#bytes, address);
    try {
      return attempt(() => call(address as unknown as Address), failure);
    } finally {
      this.#takeBack(address);
    }
  }

  #takeBack(address: number): void {
    const held = this.#heap.HEAPU8.subarray(address, address + this.#bytes.length);
    this.#bytes.set(held);
    held.fill(0);
    this.#heap._free(address);
  }
}

export async function* eachPart(parts: Parts): AsyncGenerator<Uint8Array> {
  if (typeof parts === "string" || parts instanceof Uint8Array) return yield data(parts);
  if (!(Symbol.iterator in Object(parts) || Symbol.asyncIterator in Object(parts))) {
    throw new KaonError("USAGE", "the parts must be an array or a stream of Uint8Arrays or strings");
  }
  for await (const part of parts) yield data(part, "each part");
}
