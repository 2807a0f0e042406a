import { concat, startsWith, u8, utf8 } from "../../encoding/bytes.ts";
import { MAGIC, VERSION } from "../../encoding/packet.ts";
import type { ByteReader } from "../../encoding/reader.ts";
import { KaonError } from "../../errors.ts";
import type { ForeignFormat, Recognised } from "../../formats/format.ts";
import type { NamedKey } from "../../node/keys/key-source.ts";
import { isSecretsDocument, RECOGNITION_SIZE } from "../../secrets/recognise.ts";
import { Flags } from "../command.ts";

// The everyday commands load this file, so it loads nothing of src/interop until an input is not kaon's.

const READABLE: ForeignFormat[] = ["age", "bletchley", "cryptohelpers", "go-delphi", "lockbox", "sigtool", "whisper"];

export const formatFlag = Flags.option({
  summary: "The tool that wrote the file, where its content does not show that",
  options: READABLE,
})();

/** Whether it starts as kaon writes it. If not, it may still be text with kaon's armor further on. */
export async function isKaon(input: ByteReader): Promise<boolean> {
  for (const start of [concat([MAGIC, u8(VERSION)]), utf8("-----BEGIN KAON ")]) {
    if (startsWith(await input.peek(start.length), start)) return true;
  }
  return false;
}

/** Which other tool wrote this, if one did. It only peeks. `format` overrules the content, unless that is kaon's. */
export async function sniff(input: ByteReader, format?: ForeignFormat): Promise<Recognised | undefined> {
  if (await isKaon(input)) return undefined;
  if (isSecretsDocument(await input.peek(RECOGNITION_SIZE))) {
    throw new KaonError("WRONG_TYPE", "this is a secrets document; read it with `kaon secrets get` or `export`");
  }
  const found = await (await import("../../formats/detect.ts")).recognise(input);
  return format && format !== found?.format ? { format, type: "envelope" } : found;
}

/** A file of age recipients that was named with -r, as any other key file is. */
export function isAgeRecipientFile(named: NamedKey): boolean {
  // Dropping NULs lets the pattern see through UTF-16.
  const start = "file" in named ? named.file.bytes.subarray(0, 4096).filter(Boolean) : undefined;
  return /^[^\w#\r\n]{0,8}age1[a-z\d]{40}/m.test(new TextDecoder().decode(start));
}
