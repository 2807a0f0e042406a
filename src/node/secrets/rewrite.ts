import { realpathSync, statSync } from "node:fs";
import { equalBytes, toBytes } from "../../encoding/bytes.ts";
import { printable } from "../../encoding/text.ts";
import { KaonError } from "../../errors.ts";
import { MAX_DOCUMENT_SIZE } from "../../secrets/layout.ts";
import { readSmallFile } from "../io/input-file.ts";
import { withLock } from "../io/lock.ts";
import { writeFileAtomically } from "../io/output-file.ts";
import { attempt } from "../io/system-errors.ts";

/**
 * Replaces a file with what `change` makes of it, atomically, and loses no other process's change. `change` runs
 * first without the lock, where it may ask for a passphrase, and once more under it if the file changed meanwhile.
 */
export async function rewriteFile<T extends { text: string }>(
  path: string,
  change: (bytes: Uint8Array) => Promise<T>,
): Promise<T> {
  if (!(await attempt(`read ${path}`, () => statSync(path))).isFile()) {
    throw new KaonError(
      "USAGE",
      `${printable(path)} is not a regular file, so it cannot be changed; name the document`,
    );
  }
  const first = await readSmallFile(path, MAX_DOCUMENT_SIZE);
  const draft = await change(first.bytes);
  return withLock(await attempt(`read ${path}`, () => realpathSync(path)), async () => {
    const { bytes, stats } = await readSmallFile(path, MAX_DOCUMENT_SIZE);
    const result = equalBytes(bytes, first.bytes) ? draft : await change(bytes);
    const content = toBytes(result.text);
    // The mode and owner stay, but not the time: git and make go by it.
    const like = Object.assign(stats, { mtimeMs: Date.now() });
    if (!equalBytes(content, bytes)) await writeFileAtomically(path, content, { force: true, like });
    return result;
  });
}
