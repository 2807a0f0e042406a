import { linkSync, type Stats } from "node:fs";
import { dirname, join } from "node:path";
import type { Pieces } from "../../encoding/reader.ts";
import { hasReason, KaonError } from "../../errors.ts";
import { withLock } from "../io/lock.ts";
import { openOutput, type StagedFile } from "../io/output-file.ts";
import { attempt } from "../io/system-errors.ts";
import { FOLDER_LOCK, removeTemporary, temporaryPath } from "../io/temporary-files.ts";
import type { ThreadPool } from "../io/thread-pool.ts";
import { isUnchanged } from "../io/update-file.ts";
import type { Target } from "./targets.ts";

/** Text around the armor matters here for another reason than to a reader. */
export function inPlaceTerms(error: unknown): unknown {
  if (!hasReason(error, "text_outside_armor")) return error;
  const remedy = "it has text outside the armor, which would be lost; put the block in a file of its own";
  return new KaonError("WRONG_TYPE", remedy);
}

/** `marks` are the properties that must be as they were when the file was opened. */
function checkStill(path: string, opened: Stats, marks?: readonly (keyof Stats)[]): void {
  if (isUnchanged(path, opened, marks)) return;
  throw new KaonError("IO", "it was changed or replaced meanwhile, so it was left alone; try again when it is at rest");
}

/** The lock is held for this moment alone, so one serves a whole folder. */
function replaceIfStill(file: StagedFile, opened: Stats, marks?: readonly (keyof Stats)[]): Promise<void> {
  return withLock(join(dirname(file.path), FOLDER_LOCK), (lock) => {
    checkStill(file.path, opened, marks);
    lock.replace(file);
  });
}

/** Moves another hard link of the old file to the new one. */
async function relink(path: string, replacement: string, old: Stats): Promise<void> {
  const temporary = temporaryPath(dirname(path));
  try {
    linkSync(replacement, temporary);
    // Losing a link has changed its ctime.
    await replaceIfStill({ temporary, path }, old, ["dev", "ino", "size", "mtimeMs"]);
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
  mtimeMs = old.mtimeMs,
): Promise<() => Promise<void>> {
  // Also now, or the output would follow a link that has taken the file's place.
  checkStill(path, old);
  const place = (file: StagedFile): Promise<void> => replaceIfStill(file, old);
  const output = await openOutput(path, { name, force: true, like: { ...old, mtimeMs }, pool, place });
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
