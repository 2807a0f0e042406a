import { type Stats, statSync } from "node:fs";
import { devNull } from "node:os";

/** Rules out all but terminals and rare devices, so that scripts never pay for loading Node's terminal code. */
export function mayBeTerminal(stats: Stats): boolean {
  if (!stats.isCharacterDevice()) return false;
  return process.platform === "win32" || stats.rdev !== statSync(devNull, { throwIfNoEntry: false })?.rdev;
}
