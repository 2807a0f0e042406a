import { concat, toBytes } from "../../encoding/bytes.ts";
import { malformed } from "../../errors.ts";

/** Reads the data types of RFC 4251, section 5. */
export class WireReader {
  #rest: Uint8Array;

  constructor(bytes: Uint8Array) {
    this.#rest = bytes;
  }

  take(length: number): Uint8Array {
    if (length > this.#rest.length) throw malformed("SSH key", "it is cut short");
    const taken = this.#rest.subarray(0, length);
    this.#rest = this.#rest.subarray(length);
    return taken;
  }

  uint32(): number {
    return this.take(4).reduce((value, byte) => value * 256 + byte, 0);
  }

  string(size?: number): Uint8Array {
    const bytes = this.take(this.uint32());
    if (bytes.length !== (size ?? bytes.length)) throw malformed("SSH key", "a field has the wrong size");
    return bytes;
  }

  text(): string {
    return new TextDecoder().decode(this.string());
  }

  rest(): Uint8Array {
    return this.take(this.#rest.length);
  }

  end(): void {
    if (this.#rest.length > 0) throw malformed("SSH key", "bytes follow its end");
  }
}

export function wireStrings(...parts: (Uint8Array | string)[]): Uint8Array {
  const sizeOf = ({ length }: Uint8Array) => Uint8Array.of(length >>> 24, length >>> 16, length >>> 8, length);
  return concat(parts.map(toBytes).flatMap((bytes) => [sizeOf(bytes), bytes]));
}
