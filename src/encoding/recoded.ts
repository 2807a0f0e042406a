import { KaonError } from "../errors.ts";
import { MAGIC, VERSION } from "./packet.ts";
import type { ByteReader } from "./reader.ts";
import { encodingOf } from "./text.ts";

/** A packet's header starts within these, with a byte that UTF-8 cannot have there. */
const START_SIZE = 12;
const SAMPLE_SIZE = 256;
const PREFIX = String.fromCharCode(...MAGIC, VERSION);

const isStrayContinuation = (byte: number, i: number, bytes: Uint8Array): boolean =>
  byte >> 6 === 2 && (bytes[i - 1] ?? 0) < 0x80;

function textOf(start: Uint8Array): string {
  // Nearly every sound packet ends here, and is spared the cost of an exception.
  if (encodingOf(start) === "utf-8" && start.some(isStrayContinuation)) return "";
  try {
    return new TextDecoder(encodingOf(start), { fatal: true }).decode(start, { stream: true });
  } catch {
    return "";
  }
}

/**
 * Whether a binary packet was decoded as text and saved again, as PowerShell's > does: in UTF-16 or UTF-8, with a
 * letter, U+FFFD or "?" for each byte past ASCII. It consumes nothing.
 */
export async function isRecoded(input: ByteReader): Promise<boolean> {
  if (!textOf(await input.peek(START_SIZE)).startsWith(PREFIX)) return false;
  return /^.{6,9}[?\P{ASCII}]/su.test(textOf(await input.peek(SAMPLE_SIZE)));
}

export function recoded(): KaonError {
  const fault = "the input is a binary kaon file that was handled as text, as PowerShell's > and | do";
  return new KaonError("DAMAGED", `${fault}, which cannot be undone; it must be made or copied again`, {
    reason: "saved_as_text",
  });
}
