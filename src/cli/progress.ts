import type { Terminal } from "./terminal.ts";

const QUIET_MS = 1000;
const REDRAW_MS = 100;
const BAR_WIDTH = 24;

export function formatSize(bytes: number): string {
  const units = ["bytes", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  return `${(bytes / 1024 ** power).toFixed(power === 0 ? 0 : 1)} ${units[power]}`;
}

/** A progress bar that appears once the work has taken a second. `format` names an amount; bytes by default. */
export function progressBar(
  terminal: Terminal,
  format = formatSize,
): (done: number, total: number | undefined) => void {
  let started: number | undefined;
  let drawn = 0;
  return (done, total) => {
    const now = Date.now();
    started ??= now;
    if (now - started < QUIET_MS || now - drawn < REDRAW_MS) return;
    drawn = now;
    const speed = `${format(Math.round((done * 1000) / (now - started)))}/s`;
    if (!total) return terminal.showStatus(`${format(done)}  ${speed}`);
    const share = Math.min(done / total, 1);
    const bar = "#".repeat(Math.round(share * BAR_WIDTH)).padEnd(BAR_WIDTH, "-");
    terminal.showStatus(`[${bar}] ${Math.floor(share * 100)}%  ${format(done)} of ${format(total)}  ${speed}`);
  };
}
