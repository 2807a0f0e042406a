import { type Stats, statSync } from "node:fs";
import { devNull } from "node:os";

export const IS_WINDOWS = process.platform === "win32";

/** Rules out all but terminals and rare devices, so that scripts never pay for loading Node's terminal code. */
export function mayBeTerminal(stats: Stats): boolean {
  if (!stats.isCharacterDevice()) return false;
  return IS_WINDOWS || stats.rdev !== statSync(devNull, { throwIfNoEntry: false })?.rdev;
}
