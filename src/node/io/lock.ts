import { rmdirSync, statSync } from "node:fs";
import { printable } from "../../encoding/text.ts";
import { KaonError } from "../../errors.ts";
import { attempt, explain, ifPresent } from "./system-errors.ts";

/** A holder renews its lock every second, so one this old belongs to a process that was killed. */
const STALE_AFTER_MS = 5000;
const WAIT_MS = 60_000;

type Release = () => Promise<void>;

/** Undefined if another process holds it. */
async function tryLock(path: string, stale: number, onCompromised: () => void): Promise<Release | undefined> {
  const { default: lockfile } = await import("proper-lockfile");
  // Its exit hook would die of a file size limit, which Node reports as a failed write.
  if (process.listenerCount("SIGXFSZ") === 1) process.on("SIGXFSZ", () => {});
  try {
    return await lockfile.lock(path, { realpath: false, stale, update: 1000, onCompromised });
  } catch (error) {
    if ((error as { code?: string }).code === "ELOCKED") return undefined;
    throw explain(error, `lock ${path}`);
  }
}

/** A lock from the future is stale too: the clock was set back after its holder died. */
function isStale(lock: string): boolean {
  const stats = statSync(lock, { throwIfNoEntry: false });
  return stats !== undefined && Math.abs(Date.now() - stats.mtimeMs) > STALE_AFTER_MS;
}

/**
 * Left to proper-lockfile, two waiters could both find a lock stale, and the slower would remove the one that the
 * quicker has just taken. So they look again under a second lock, which is held only for that moment.
 */
async function breakIfStale(path: string): Promise<void> {
  const lock = `${path}.lock`;
  if (!isStale(lock)) return;
  const release = await tryLock(lock, STALE_AFTER_MS, () => {});
  try {
    if (release && isStale(lock)) ifPresent(() => rmdirSync(lock));
  } finally {
    await release?.().catch(() => {});
  }
}

async function acquire(path: string, onCompromised: () => void): Promise<Release> {
  for (const deadline = Date.now() + WAIT_MS; Date.now() < deadline; ) {
    const release = await tryLock(path, Number.MAX_SAFE_INTEGER, onCompromised);
    if (release) return release;
    await attempt(`remove ${path}.lock`, () => breakIfStale(path));
    await new Promise((resolve) => setTimeout(resolve, 10 + Math.random() * 40));
  }
  throw new KaonError("IO", `another process has held ${printable(path)}.lock for a minute; try again when it is done`);
}

/** Runs `work` while no other process holds `path.lock`. Ask for passphrases first: others are waiting. */
export async function withLock<T>(path: string, work: () => Promise<T>): Promise<T> {
  let lost = false;
  const release = await acquire(path, () => {
    lost = true;
  });
  try {
    const result = await work();
    if (lost) throw new KaonError("IO", `the lock on ${printable(path)} was lost; check the result and try again`);
    return result;
  } finally {
    await release().catch(() => {});
  }
}
