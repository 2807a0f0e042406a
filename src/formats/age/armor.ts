import { escapeUndoer } from "../../encoding/armor-escapes.ts";
import { Base64Decoder } from "../../encoding/base64.ts";
import { ByteReader } from "../../encoding/reader.ts";
import { looseText, splitLines } from "../../encoding/text.ts";
import { malformed, truncated } from "../../errors.ts";
import { textPieces } from "../whole-text.ts";

const WHAT = "age armor";
const BEGIN = "-----BEGIN AGE ENCRYPTED FILE-----";
const END = "-----END AGE ENCRYPTED FILE-----";
const LINE_LENGTH = 64;
const MAX_LINE_LENGTH = 1024;

async function* lineBatches(input: ByteReader): AsyncGenerator<string[]> {
  const undoEscapes = escapeUndoer();
  let partial = "";
  for await (const piece of textPieces(input)) {
    const text = partial + undoEscapes(piece, true);
    // A carriage return at the very end may be half of a line end.
    const lines = text.split(/\r\n|\n|\r(?!$)/);
    partial = lines.pop() as string;
    if (partial.length > MAX_LINE_LENGTH) throw malformed(WHAT, "a line is too long");
    yield lines;
  }
  yield splitLines(partial + undoEscapes("", false));
}

/** age's armor is strict, so that a file has one spelling. `age-encryption` can only decode it all at once. */
async function* decode(input: ByteReader): AsyncGenerator<Uint8Array> {
  const base64 = new Base64Decoder();
  let place = "before" as "before" | "inside" | "last line" | "after";
  for await (const lines of lineBatches(input)) {
    let text = "";
    for (const line of lines) {
      if (place === "before" || place === "after") {
        if (place === "before" && line.trimStart() === BEGIN) place = "inside";
        else if (line.trim() === BEGIN && place === "before") throw malformed(WHAT, "its lines have spaces at the end");
        else if (line.trim() !== "") throw malformed(WHAT, "there is other text around it");
      } else if (line.trimEnd() === END) {
        place = "after";
      } else if (place === "inside" && /^[A-Za-z0-9+/=]{1,64}$/.test(line)) {
        text += line;
        if (line.length < LINE_LENGTH) place = "last line";
      } else {
        throw malformed(WHAT, "a line is damaged, or its END line is missing");
      }
    }
    yield base64.push(text);
  }
  if (place !== "after") throw truncated("the armor, which has no END line");
  base64.finish();
}

export async function dearmorAge(input: ByteReader): Promise<ByteReader> {
  return looseText(await input.peek(16)).startsWith("age-") ? input : ByteReader.from(decode(input));
}
