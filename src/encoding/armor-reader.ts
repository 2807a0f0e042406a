import { KaonError, malformed, truncated } from "../errors.ts";
import { escapeUndoer, explainCharacter, explainLostBlock } from "./armor-escapes.ts";
import { Base64Decoder } from "./base64.ts";
import { ENCODED_MAGIC, peekVersion, unsupportedFormat, VERSION } from "./packet.ts";
import { ByteReader } from "./reader.ts";
import { isRecoded, recoded } from "./recoded.ts";
import { encodingOf, pieceDecoder } from "./text.ts";
import { giveWay } from "./turns.ts";

const BEGIN = "-----BEGIN ";
const BEGIN_LINE = /^-----BEGIN ([^\r\n]{0,64}?)-----/;
const END_LINE = /^-----END [^\r\n]{0,64}?-----/;
/** Enough text to hold a boundary line and the start of the base64. */
const LOOKAHEAD = 1024;
const WINDOW = 2 ** 16;

/** Finds kaon's armor blocks in text of any length, in constant memory. */
class ArmorScanner {
  readonly #reader: ByteReader;
  readonly #decode: ReturnType<typeof pieceDecoder>;
  readonly #undoEscapes = escapeUndoer();
  #text = "";
  /** The last characters passed over, to see whether a block is quoted as in a mail reply. */
  #before = "";
  #blocks = 0;
  sawOtherText = false;
  /** The first of the text that was passed over. */
  opening = "";

  constructor(reader: ByteReader, encoding: string) {
    this.#reader = reader;
    this.#decode = pieceDecoder(encoding);
  }

  /** Moves past the next BEGIN line of ours, if there is one. */
  async findBlock(): Promise<boolean> {
    for (;;) {
      const more = await this.#buffer(LOOKAHEAD);
      const index = this.#text.indexOf(BEGIN);
      if (index < 0) {
        this.#passOver(more ? this.#text.length - BEGIN.length : this.#text.length);
        if (more) continue;
        return false;
      }
      this.#passOver(index);
      await this.#buffer(LOOKAHEAD);
      const [line, label] = BEGIN_LINE.exec(this.#text) ?? [];
      const start = this.#text.slice(line?.length, LOOKAHEAD).replace(/[\s>]/g, "");
      if (line && (label?.startsWith("KAON ") || start.startsWith(ENCODED_MAGIC))) {
        this.#passBoundary(line);
        this.#blocks++;
        return true;
      }
      this.#passOver(1);
    }
  }

  /** The bytes of the block that `findBlock` found. */
  async *blockBytes(): AsyncGenerator<Uint8Array> {
    const quotedInReply = /(^|[\r\n])[ \t]*>[> \t]*$/.test(this.#before);
    const base64 = new Base64Decoder();
    for (let end = -1; end < 0; ) {
      if (!(await this.#buffer(1))) throw truncated("the armor, which has no END line");
      end = this.#text.indexOf("-");
      const text = end < 0 ? this.#text : this.#text.slice(0, end);
      this.#text = this.#text.slice(text.length);
      yield* base64.pushParts(quotedInReply ? text.replaceAll(">", "") : text);
    }
    await this.#buffer(LOOKAHEAD);
    const line = END_LINE.exec(this.#text)?.[0];
    if (!line) throw explainCharacter(this.#text.slice(0, 8)) ?? malformed("armor", "its END line is damaged");
    base64.finish();
    this.#passBoundary(line);
    this.#before = "-";
  }

  /** Nothing signs a label, so one that could carry a command counts as other text. */
  #passBoundary(line: string): void {
    this.#text = this.#text.slice(line.length);
    this.sawOtherText ||= !/^-----(BEGIN|END) (KAON [A-Z ]+|SIGNED MESSAGE)-----$/.test(line);
  }

  #passOver(length: number): void {
    const passed = this.#text.slice(0, length);
    this.#text = this.#text.slice(length);
    this.opening += passed.slice(0, WINDOW - this.opening.length);
    this.#before = (this.#before + passed).slice(-80);
    this.sawOtherText ||= /\S/.test(passed);
    // Binary data: no need to search the rest of what may be a huge file.
    if (this.#blocks === 0 && passed.includes("\0")) throw notKaon(this.opening);
  }

  /** Returns false if the input ends before `length` characters are at hand. */
  async #buffer(length: number): Promise<boolean> {
    while (this.#text.length < length) {
      const piece = await this.#reader.next();
      this.#text += this.#undoEscapes(this.#decode(piece?.subarray(0, WINDOW)), piece !== undefined);
      if (!piece) return this.#text.length >= length;
      this.#reader.unread(piece.subarray(WINDOW));
      await giveWay();
    }
    return true;
  }
}

function notKaon(opening: string): KaonError {
  const page = /^\W{0,8}kaon paper (SHARE|backup) of /.exec(opening)?.[1];
  if (page) {
    const [type, what] = page === "SHARE" ? ["paper-share", "one share of a key's"] : ["paper-backup", "a key's"];
    const details = { format: "kaon", type };
    return new KaonError("WRONG_TYPE", `this is ${what} paper backup`, { reason: "wrong_file", details });
  }
  return new KaonError("NOT_KAON", "the input is not a kaon file; check that it is the right one", {
    reason: "unrecognised",
  });
}

/** Returns undefined for binary input, and otherwise a scanner that stands at the first block. */
async function scanText(reader: ByteReader): Promise<ArmorScanner | undefined> {
  const start = await reader.peek(2);
  if (start.length === 0) throw new KaonError("NOT_KAON", "the input is empty, so it is not a kaon file");
  if (await isRecoded(reader)) throw recoded();
  const version = await peekVersion(reader);
  if (version === VERSION) return undefined;
  if (version !== undefined) throw unsupportedFormat(`format version ${version}`);
  const scanner = new ArmorScanner(reader, encodingOf(start));
  if (await scanner.findBlock()) return scanner;
  throw explainLostBlock(scanner.opening) ?? notKaon(scanner.opening);
}

export function textOutsideArmor(): KaonError {
  return new KaonError("NOT_SIGNED", "text outside the armor is not signed", { reason: "text_outside_armor" });
}

export interface DearmorOptions {
  /** Refuse anything but white space around the block, for callers who go on to trust the file itself. */
  refuseOtherText?: boolean | undefined;
}

/** The bytes of an input that holds one packet, binary or armored. They end only once all the text has passed. */
export async function dearmor(reader: ByteReader, options: DearmorOptions = {}): Promise<ByteReader> {
  const scanner = await scanText(reader);
  return scanner ? ByteReader.from(onlyBlock(scanner, options), reader.sizeHint) : reader;
}

async function* onlyBlock(scanner: ArmorScanner, options: DearmorOptions): AsyncGenerator<Uint8Array> {
  yield* scanner.blockBytes();
  if (await scanner.findBlock()) {
    throw new KaonError("MALFORMED", "the input has several armor blocks; put the one you mean in a file of its own");
  }
  if (options.refuseOtherText && scanner.sawOtherText) throw textOutsideArmor();
}

/** One reader for each armor block, or the input itself if it is binary. Read each to its end before the next. */
export async function* dearmorEach(reader: ByteReader): AsyncGenerator<ByteReader> {
  const scanner = await scanText(reader);
  if (!scanner) return yield reader;
  do yield ByteReader.from(scanner.blockBytes());
  while (await scanner.findBlock());
}
