import { BYTES_PER_LINE, encodeLines } from "./base64.ts";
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

const LINES_PER_PIECE = 1000;

const boundary = (word: "BEGIN" | "END", label: ArmorLabel): string => `-----${word} ${label}-----\n`;

export function armor(packet: Uint8Array, label: ArmorLabel): string {
  return boundary("BEGIN", label) + new TextDecoder().decode(encodeLines(packet)) + boundary("END", label);
}

export async function* armorPieces(packet: Pieces, label: ArmorLabel): AsyncGenerator<Uint8Array> {
  const reader = ByteReader.from(packet);
  const buffer = new Uint8Array(BYTES_PER_LINE * LINES_PER_PIECE);
  yield utf8(boundary("BEGIN", label));
  for (let count = buffer.length; count === buffer.length; ) {
    count = await reader.fill(buffer);
    yield encodeLines(buffer.subarray(0, count));
  }
  yield utf8(boundary("END", label));
}
