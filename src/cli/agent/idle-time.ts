import { quoted } from "../../encoding/text.ts";
import { KaonError } from "../../errors.ts";
import { MAX_IDLE_SECONDS } from "../../node/agent/protocol.ts";

export const DEFAULT_IDLE_SECONDS = 15 * 60;

const UNITS = { d: 86_400, h: 3600, m: 60, s: 1 };

/** Seconds, from text such as `90`, `15m` or `1h30m`. */
export function parseIdleTime(text: string): number {
  const compact = text.replace(/\s+(?=[a-z]|$)|(?<=[a-z]|^)\s+/gi, "").toLowerCase();
  const counts = /^(?:(\d+)d)?(?:(\d+)h)?(?:(\d+)m)?(?:(\d+)s)?$/.exec(compact.replace(/^\d+$/, "$&s"))?.slice(1) ?? [];
  const seconds = Object.values(UNITS).reduce((sum, unit, i) => sum + unit * Number(counts[i] ?? 0), 0);
  if (seconds >= 1 && seconds <= MAX_IDLE_SECONDS) return seconds;
  throw new KaonError("USAGE", `${quoted(text)} is not a time from 1s to 365d; write it as in 90s, 15m or 1h30m`);
}

export function formatIdleTime(seconds: number): string {
  let text = "";
  let rest = seconds;
  for (const [letter, unit] of Object.entries(UNITS)) {
    if (rest >= unit) text += `${Math.floor(rest / unit)}${letter}`;
    rest %= unit;
  }
  return text;
}
