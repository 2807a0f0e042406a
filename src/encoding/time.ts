import { KaonError } from "../errors.ts";

/** How far ahead of our clock someone else's may be. */
export const CLOCK_TOLERANCE = 24 * 60 * 60;

/** The caller's time in Unix seconds, or else the system's. This is the only place that reads the clock. */
export function currentTime(now?: number): number {
  if (now === undefined) return Math.floor(Date.now() / 1000);
  if (!Number.isSafeInteger(now)) throw new KaonError("USAGE", "`now` must be a whole number of Unix seconds");
  return now;
}

/** A stored time may lie outside the range of Date. */
export function formatTime(time: number): string {
  const date = new Date(time * 1000);
  return Number.isNaN(date.getTime()) ? `Unix time ${time}` : date.toISOString().replace(/T(.*)\.000Z/, " $1 UTC");
}

/** For pacing work. `performance` would be the better clock, but Node is slow to load it. */
export const milliseconds = (): number => Date.now();
