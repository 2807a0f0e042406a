import { linkSync, lstatSync, renameSync, type Stats } from "node:fs";
import { dirname } from "node:path";
import type { Pieces } from "../../encoding/reader.ts";
import { KaonError } from "../../errors.ts";
import { openOutput } from "../io/output-file.ts";
import { attempt, ifPresent } from "../io/system-errors.ts";
import { removeTemporary, temporaryPath } from "../io/temporary-files.ts";
import type { ThreadPool } from "../io/thread-pool.ts";
import type { Target } from "./targets.ts";

/** `marks` are the properties that must be as they were when the file was opened. */
function checkStill(path: string, opened: Stats, marks: readonly (keyof Stats)[]): void {
  const now = ifPresent(() => lstatSync(path));
  if (marks.every((mark) => now?.[mark] === opened[mark])) return;
  throw new KaonError("IO", "it was changed or replaced meanwhile, so it was left alone; try again when it is at rest");
}

/** Moves another hard link of the old file to the new one. */
function relink(path: string, replacement: string, old: Stats): void {
  const temporary = temporaryPath(dirname(path));
  try {
    linkSync(replacement, temporary);
    // Losing a link has changed its ctime.
    checkStill(path, old, ["dev", "ino", "size", "mtimeMs"]);
    renameSync(temporary, path);
  } finally {
    removeTemporary(temporary);
  }
}

/**
 * Writes `data` beside a file, and resolves to the step that flushes it and puts it in the file's place, under each
 * of its names. That step must be called. Flushing the folders is left to the caller.
 */
export async function stageReplacement(
  { path: name, realPath: path, otherNames }: Target,
  old: Stats,
  data: Pieces,
  pool: ThreadPool | undefined,
): Promise<() => Promise<void>> {
  const beforeRename = (): void => checkStill(path, old, ["dev", "ino", "size", "mtimeMs", "ctimeMs"]);
  // Also now, or the output would follow a link that has taken the file's place.
  beforeRename();
  const output = await openOutput(path, { name, force: true, like: old, pool, beforeRename, deferFolderFlush: true });
  try {
    for await (const piece of data) await output.write(piece);
  } catch (error) {
    output.discard();
    throw error;
  }
  return async () => {
    try {
      await output.commit();
    } finally {
      output.discard();
    }
    for (const other of otherNames) await attempt(`replace its other name ${other}`, () => relink(other, path, old));
  };
}
