import { resolve } from "node:path";
import { KaonError } from "../errors.ts";
import { isStandardStream } from "./files.ts";

export const signatureOf = (path: string): string => `${path}.ksig`;

/** The files that were named, each once. A pattern such as `dist/*` also brings their signatures, which are left out. */
export function withoutSignatures(paths: readonly string[], others: readonly string[] = []): string[] {
  if (paths.length > 1 && paths.some(isStandardStream)) {
    throw new KaonError("USAGE", "stdin cannot be one of several files; name each, or give it alone");
  }
  if (paths.includes("")) throw new KaonError("USAGE", "a FILE is empty; check the variable that should hold it");
  const skipped = new Set([...others, ...[...others, ...paths].map(signatureOf)].map((path) => resolve(path)));
  return paths.filter((path) => !skipped.has(resolve(path)) && skipped.add(resolve(path)));
}

/** Refuses the flags that speak of one file, where there are several. */
export function checkOneFile(paths: readonly string[], flags: Record<string, unknown>): void {
  const flag = Object.keys(flags).find((name) => flags[name] !== undefined && flags[name] !== false);
  if (paths.length > 1 && flag) {
    throw new KaonError("USAGE", `${flag} takes one FILE, and ${paths.length} are named; run it for each`);
  }
}
