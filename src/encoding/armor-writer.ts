import { BYTES_PER_LINE, encodeLines, lengthInLines } from "./base64.ts";
import { utf8 } from "./bytes.ts";
import { ByteReader, type Pieces } from "./reader.ts";

type ArmorLabel =
  | "KAON MESSAGE"
  | "KAON PUBLIC KEYSET"
  | "KAON PRIVATE KEYSET"
  | "KAON SIGNATURE"
  | "KAON TEAM"
  | "AGE ENCRYPTED FILE"
  // git picks a commit's verifier by this line.
  | "SIGNED MESSAGE";

const LINES_PER_PIECE = 6000;

const boundary = (word: "BEGIN" | "END", label: ArmorLabel): string => `-----${word} ${label}-----\n`;

export function armor(packet: Uint8Array, label: ArmorLabel): string {
  return boundary("BEGIN", label) + new TextDecoder().decode(encodeLines(packet)) + boundary("END", label);
}

export async function* armorPieces(packet: Pieces, label: ArmorLabel): AsyncGenerator<Uint8Array> {
  const reader = ByteReader.from(packet);
  let text = new Uint8Array(0);
  yield utf8(boundary("BEGIN", label));
  for (let piece = await reader.next(); piece; piece = await reader.next()) {
    // Whole lines are encoded where they lie. Only the one that spans two pieces is copied.
    const size = Math.min(piece.length - (piece.length % BYTES_PER_LINE), BYTES_PER_LINE * LINES_PER_PIECE);
    reader.unread(piece.subarray(size));
    const bytes = size > 0 ? piece.subarray(0, size) : await reader.takeUpTo(BYTES_PER_LINE);
    if (text.length < lengthInLines(bytes.length)) text = new Uint8Array(lengthInLines(bytes.length));
    yield encodeLines(bytes, text);
  }
  yield utf8(boundary("END", label));
}
