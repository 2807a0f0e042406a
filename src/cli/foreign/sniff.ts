import type { ByteReader } from "../../encoding/reader.ts";
import { KaonError } from "../../errors.ts";
import type { ForeignFormat, Recognised } from "../../formats/format.ts";
import { isForeign } from "../../formats/format.ts";
import { detect } from "../../formats/table.ts";
import type { RandomAccess } from "../../message/range.ts";
import type { NamedKey } from "../../node/keys/key-source.ts";
import { Flags } from "../command.ts";

const READABLE: ForeignFormat[] = ["age", "bletchley", "cryptohelpers", "go-delphi", "lockbox", "sigtool", "whisper"];

export const formatFlag = Flags.option({
  summary: "The tool that wrote the file, where its content does not show that",
  options: READABLE,
})();

/** Which other tool wrote this, if one did. It consumes nothing. */
export async function sniff(input: ByteReader, file?: RandomAccess): Promise<Recognised | undefined> {
  const found = await detect(input, { file, unnamed: true });
  if (isForeign(found)) return found;
  if (found?.type !== "secrets" && found?.type !== "signed-text") return undefined;
  const details = { format: found.format, type: found.type };
  throw new KaonError("WRONG_TYPE", `this is a ${found.type === "secrets" ? "secrets document" : "signed text"}`, {
    reason: "wrong_file",
    details,
  });
}

/** A file of age recipients that was named with -r, as any other key file is. */
export function isAgeRecipientFile(named: NamedKey): boolean {
  // Dropping NULs lets the pattern see through UTF-16.
  const start = "file" in named ? named.file.bytes.subarray(0, 4096).filter(Boolean) : undefined;
  return /^[^\w#\r\n]{0,8}age1[a-z\d]{40}/m.test(new TextDecoder().decode(start));
}
