import { randomBytes } from "node:crypto";
import { readdirSync, rmSync } from "node:fs";
import { hostname } from "node:os";
import { join } from "node:path";
import { errnoOf } from "./system-errors.ts";

const TEMPORARY_NAME = /^\.kaon-([\w]*)-(\d+)-[0-9a-f]{12}\.tmp$/;

const live = new Set<string>();
const swept = new Set<string>();

const host = (): string => hostname().replace(/\W/g, "").slice(0, 40);

export function isTemporaryName(name: string): boolean {
  return TEMPORARY_NAME.test(name);
}

function isGone(pid: number): boolean {
  try {
    process.kill(pid, 0);
    return false;
  } catch (error) {
    return errnoOf(error) === "ESRCH";
  }
}

/** A process that is killed outright cannot clean up, so the next one to write in that folder does. */
function sweepLeftovers(folder: string): void {
  if (swept.has(folder)) return;
  swept.add(folder);
  try {
    for (const name of readdirSync(folder)) {
      const [, owner, pid] = TEMPORARY_NAME.exec(name) ?? [];
      if (pid && owner === host() && isGone(Number(pid))) rmSync(join(folder, name), { force: true, recursive: true });
    }
  } catch {
    // A folder that cannot be listed may still be written to.
  }
}

/** A fresh path in `folder`, for a file or a folder that `removeTemporary` or `removeAllTemporary` will take away. */
export function temporaryPath(folder: string): string {
  sweepLeftovers(folder);
  const path = join(folder, `.kaon-${host()}-${process.pid}-${randomBytes(6).toString("hex")}.tmp`);
  live.add(path);
  return path;
}

export function removeTemporary(path: string): void {
  live.delete(path);
  try {
    rmSync(path, { force: true, recursive: true });
  } catch {
    // This runs while another failure is being reported, and must not hide it.
  }
}

/** For a process that is about to end. */
export function removeAllTemporary(): void {
  for (const path of live) removeTemporary(path);
}
