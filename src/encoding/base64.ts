import { malformed } from "../errors.ts";
import { explainCharacter } from "./armor-escapes.ts";
import { concat, utf8 } from "./bytes.ts";

// The platform's codec does the bulk. None of them is both canonical and able to stream, so the edges are done here.

interface Codec {
  encode(bytes: Uint8Array): string;
  /** `text` is ASCII. */
  write(text: string, target: Uint8Array): unknown;
  /** It may skip what is not base64, or stop there, or throw. Absent where the platform's is no quicker than ours. */
  decode?(text: string): Uint8Array;
}

function platformCodec(): Codec {
  const { Buffer } = globalThis;
  if (Buffer) {
    const view = (bytes: Uint8Array) => Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
    return {
      encode: (bytes) => view(bytes).toString("base64"),
      write: (text, target) => view(target).write(text, "latin1"),
      decode(text) {
        const target = Buffer.allocUnsafeSlow(Math.ceil((text.length * 3) / 4));
        return target.subarray(0, target.write(text, "base64"));
      },
    };
  }
  const { fromBase64 } = Uint8Array as { fromBase64?: (text: string) => Uint8Array };
  const encode = fromBase64
    ? (bytes: Uint8Array) => (bytes as Uint8Array & { toBase64(): string }).toBase64()
    : (bytes: Uint8Array) => btoa(Reflect.apply(String.fromCharCode, undefined, bytes));
  return { encode, decode: fromBase64, write: (text, target) => new TextEncoder().encodeInto(text, target) };
}

const codec = platformCodec();

const ALPHABET = utf8("ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/");
const SEXTETS = new Int8Array(128).fill(-1);
for (const [sextet, character] of ALPHABET.entries()) SEXTETS[character] = sextet;

const PAD = 0x3d;
const LINE_FEED = 0x0a;
const LINE_LENGTH = 64;
export const BYTES_PER_LINE = 48;
/** Its text is small enough to stay in the processor's cache. */
const STEP = 1000 * BYTES_PER_LINE;

/** The length of what `encodeLines` gives for this many bytes. */
export const lengthInLines = (size: number): number => Math.ceil(size / 3) * 4 + Math.ceil(size / BYTES_PER_LINE);

/** Moves text from the end of `lines` to its start, with a line feed after each line. */
function breakLines(lines: Uint8Array, start: number): void {
  const view = new DataView(lines.buffer, lines.byteOffset, lines.length);
  let [from, to] = [start, 0];
  for (const lastWhole = lines.length - LINE_LENGTH; from < lastWhole; lines[to++] = LINE_FEED) {
    // Eight at a time. No ASCII is a NaN, so each is kept exactly.
    for (const end = from + LINE_LENGTH; from < end; from += 8, to += 8) {
      view.setFloat64(to, view.getFloat64(from, true), true);
    }
  }
  lines.copyWithin(to, from);
  lines[lines.length - 1] = LINE_FEED;
}

/** Padded base64 in lines of 64 characters, each ended by a line feed. It is written to the start of `target`. */
export function encodeLines(bytes: Uint8Array, target = new Uint8Array(lengthInLines(bytes.length))): Uint8Array {
  for (let offset = 0; offset < bytes.length; offset += STEP) {
    const part = bytes.subarray(offset, offset + STEP);
    const lines = target.subarray(lengthInLines(offset), lengthInLines(offset + part.length));
    const text = codec.encode(part);
    codec.write(text, lines.subarray(-text.length));
    breakLines(lines, lines.length - text.length);
  }
  return target.subarray(0, lengthInLines(bytes.length));
}

/** Never too many. It looks first where lines of one length would have the next, and so may miss some. */
function countLineEnds(text: string, character: "\n" | "\r"): number {
  const code = character.charCodeAt(0);
  let count = 0;
  for (let at = text.indexOf(character), stride = 1; at >= 0; count++) {
    const next =
      at + stride < text.length && text.charCodeAt(at + stride) === code
        ? at + stride
        : text.indexOf(character, at + 1);
    stride = next - at;
    at = next;
  }
  return count;
}

/** The whole groups at the start of a text that holds only base64 and line ends, and how much text they take. */
function decodePlain(text: string): { bytes: Uint8Array; length: number } | undefined {
  // Node takes these for base64 too.
  if (!codec.decode || text.includes("-") || text.includes("_") || /[\u0100-\uffff]/.test(text)) return undefined;
  let length = text.includes("=") ? text.indexOf("=") : text.length;
  let sextets = length - countLineEnds(text.slice(0, length), "\n") - countLineEnds(text.slice(0, length), "\r");
  while (sextets % 4 !== 0) if (!"\r\n".includes(text.charAt(--length))) sextets--;
  try {
    const bytes = codec.decode(text.slice(0, length));
    // Any other character would have left the result short.
    return bytes.length === (sextets / 4) * 3 ? { bytes, length } : undefined;
  } catch {
    return undefined;
  }
}

/** Below this, a call to the platform costs more than it saves. */
const LONG_TEXT = 256;

/** Decodes canonical, padded base64 that arrives in any pieces, with white space anywhere. */
export class Base64Decoder {
  #bits = 0;
  #bitCount = 0;
  #padding = 0;

  push(text: string): Uint8Array {
    return text.length < LONG_TEXT ? this.#byCharacter(text) : concat(this.pushParts(text));
  }

  /** `push`, without joining the result. */
  pushParts(text: string): Uint8Array[] {
    const parts: Uint8Array[] = [];
    let start = 0;
    // The platform can start only where a group does.
    while (this.#bitCount > 0 && start < Math.min(text.length, 8)) parts.push(this.#byCharacter(text.charAt(start++)));
    const plain = this.#bitCount === 0 && this.#padding === 0 ? decodePlain(text.slice(start)) : undefined;
    if (plain) parts.push(plain.bytes);
    return [...parts, this.#byCharacter(text.slice(start + (plain?.length ?? 0)))];
  }

  #byCharacter(text: string): Uint8Array {
    const bytes = new Uint8Array(Math.ceil((text.length * 3) / 4));
    let bits = this.#bits;
    let bitCount = this.#bitCount;
    let out = 0;
    for (let i = 0; i < text.length; i++) {
      const code = text.charCodeAt(i);
      const sextet = code < 128 ? (SEXTETS[code] as number) : -1;
      if (sextet >= 0 && this.#padding === 0) {
        bits = ((bits << 6) | sextet) & 0xfff;
        bitCount += 6;
        if (bitCount >= 8) {
          bitCount -= 8;
          bytes[out++] = bits >> bitCount;
        }
      } else if (code === PAD) {
        this.#padding++;
      } else if (code !== LINE_FEED && !/\s/.test(text.charAt(i))) {
        throw (
          explainCharacter(text.charAt(i)) ??
          malformed("armor", "it has a character that does not belong in its base64")
        );
      }
    }
    this.#bits = bits;
    this.#bitCount = bitCount;
    return bytes.subarray(0, out);
  }

  finish(): void {
    const unused = this.#bits & ((1 << this.#bitCount) - 1);
    if (this.#bitCount === 6 || this.#padding !== this.#bitCount / 2 || unused !== 0) {
      throw malformed("armor", "its base64 does not end properly");
    }
  }
}

/** Padded base64 on one line. */
export function toBase64(bytes: Uint8Array): string {
  let text = "";
  for (let offset = 0; offset < bytes.length; offset += STEP)
    text += codec.encode(bytes.subarray(offset, offset + STEP));
  return text;
}

/** Undefined unless it is canonical, padded base64, with white space anywhere. */
export function decodeBase64(text: string): Uint8Array | undefined {
  const decoder = new Base64Decoder();
  try {
    const bytes = decoder.push(text);
    decoder.finish();
    return bytes;
  } catch {
    return undefined;
  }
}
