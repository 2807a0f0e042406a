import { lstatSync, type Stats, statSync } from "node:fs";
import { equalBytes, toBytes } from "../../encoding/bytes.ts";
import { printable } from "../../encoding/text.ts";
import { KaonError } from "../../errors.ts";
import { readSmallFile } from "./input-file.ts";
import { changedMeanwhile, type FileChange, withLock } from "./lock.ts";
import { type OutputOptions, targetOf } from "./output-file.ts";
import { attempt, ifPresent } from "./system-errors.ts";

const MARKS = ["dev", "ino", "size", "mtimeMs", "ctimeMs"] as const;

/** Whether `path` is still the file that `stats` describes, or is still absent. */
export function isUnchanged(path: string, stats: Stats | undefined, marks: readonly (keyof Stats)[] = MARKS): boolean {
  const now = ifPresent(() => lstatSync(path));
  return marks.every((mark) => now?.[mark] === stats?.[mark]);
}

async function regularFile(path: string): Promise<Stats | undefined> {
  const stats = await attempt(`read ${path}`, () => ifPresent(() => statSync(path)));
  if (!stats || stats.isFile()) return stats;
  throw new KaonError("USAGE", `${printable(path)} is not a regular file, so it cannot be changed; name one that is`);
}

/**
 * Replaces a small file with what `change` makes of it, and loses no other writer's change. `change` gets undefined if
 * there is no file yet. It runs under the lock and perhaps more than once, so it must only compute. Resolves to
 * whether the file was written. The files `alongside` are written after it, all or none.
 */
export async function updateFile(
  path: string,
  {
    limit,
    alongside = [],
    ...options
  }: { limit: number; alongside?: readonly FileChange[] } & Pick<OutputOptions, "secret" | "protect">,
  change: (bytes: Uint8Array | undefined) => Promise<Uint8Array | string> | Uint8Array | string,
): Promise<boolean> {
  await regularFile(path);
  const target = await attempt(`read ${path}`, () => targetOf(path));
  return withLock(target, async (lock) => {
    const old = (await regularFile(path)) && (await readSmallFile(path, limit));
    const content = toBytes(await change(old?.bytes));
    if (old && equalBytes(content, old.bytes)) return lock.write(...alongside).then(() => false);
    // Editors and git take no lock.
    const check = (): void => {
      if (old ? !isUnchanged(target, old.stats) : ifPresent(() => statSync(target))) throw changedMeanwhile(path);
    };
    // The mode and owner stay, but not the time: git and make go by it.
    const like = old && { ...old.stats, mtimeMs: Date.now() };
    await lock.write({ ...options, path, content, like, check, force: true }, ...alongside);
    return true;
  });
}

/**
 * `updateFile` for a file that exists and a change that is slow or may ask questions. `change` runs first without the
 * lock, and again under it only if the file is no longer the same.
 */
export async function rewriteFile<T extends { text: Uint8Array | string }>(
  path: string,
  limit: number,
  change: (bytes: Uint8Array) => Promise<T>,
  alongside: readonly FileChange[] = [],
): Promise<T> {
  await regularFile(path);
  let { bytes: seen } = await readSmallFile(path, limit);
  let result = await change(seen);
  await updateFile(path, { limit, alongside }, async (bytes) => {
    if (!bytes) throw changedMeanwhile(path);
    if (!equalBytes(bytes, seen)) [seen, result] = [bytes, await change(bytes)];
    return result.text;
  });
  return result;
}
