import { createHash } from "node:crypto";
import { statSync } from "node:fs";
import type { ByteReader } from "../encoding/reader.ts";
import { listSome, printable, quoted } from "../encoding/text.ts";
import { KaonError } from "../errors.ts";
import { type ChecksumHash, formatChecksums, parseChecksums } from "../formats/checksums.ts";
import { openInput } from "./io/input-file.ts";
import { attempt, ifPresent } from "./io/system-errors.ts";

export interface CheckedFile {
  name: string;
  status: "ok" | "changed" | "missing";
}

async function digestOf(reader: ByteReader, hash: ChecksumHash): Promise<string> {
  const sum = createHash(hash.replace("-", ""));
  try {
    for await (const piece of reader.rest()) sum.update(piece);
  } finally {
    await reader.close();
  }
  return sum.digest("hex");
}

/** The list of the files, under their names as they are given. */
export async function listChecksums(
  names: readonly string[],
  hash: ChecksumHash,
  open: (name: string) => Promise<ByteReader>,
): Promise<string> {
  const checksums = [];
  for (const name of names) checksums.push({ name, hash, digest: await digestOf(await open(name), hash) });
  return formatChecksums(checksums);
}

/** Each file of a list, found from the working folder as sha256sum finds it. */
export async function compareChecksums(list: Uint8Array, ignoreMissing: boolean): Promise<CheckedFile[]> {
  const files: CheckedFile[] = [];
  for (const { name, hash, digest } of parseChecksums(list)) {
    const stats = await attempt(`read ${name}`, () => ifPresent(() => statSync(name)));
    // A pipe or a device might never end, and is not the file that was listed.
    const isSame = stats?.isFile() && (await digestOf((await openInput(name)).reader, hash)) === digest;
    if (stats || !ignoreMissing) files.push({ name, status: isSame ? "ok" : stats ? "changed" : "missing" });
  }
  return files;
}

/** Throws unless some file was checked, and all are as listed. */
export function checkAllMatch(files: readonly CheckedFile[], listName: string): void {
  const named = (wanted: string) => files.flatMap(({ name, status }) => (status === wanted ? name : []));
  const [changed, missing] = [named("changed"), named("missing")];
  const facts = { reason: "checksums_failed", details: { changed, missing } } as const;
  const fail = (fault: string): KaonError => new KaonError("DAMAGED", fault, facts);
  const some = (names: string[]): string => listSome(names.map(quoted), 3);
  const list = printable(listName);
  if (changed.length > 0) throw fail(`BAD checksum of ${some(changed)}: that is not what ${list} lists; do not use it`);
  if (missing.length > 0) throw fail(`${list} lists ${some(missing)}, which cannot be found`);
  if (files.length === 0) throw fail(`no file was checked: ${list} lists none that can be found`);
}
