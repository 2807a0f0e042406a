// PowerShell reads what a script prints as lines of text, and npm starts kaon through a script, kaon.ps1. Windows
// PowerShell 5 does it to every program. Either way binary data is ruined, and nothing reports a failure.
import { existsSync, readFileSync, type Stats } from "node:fs";
import { KaonError } from "../errors.ts";
import { IS_WINDOWS } from "../node/io/devices.ts";
import { processStatus } from "../node/io/processes.ts";
import { runProgram } from "../node/io/programs.ts";

/** So much of the data decides whether it is text. */
export const SAMPLE_SIZE = 2 ** 13;

/** PowerShell sets these. Whatever it starts inherits them, so they only show that it may be our shell. */
function mayBePowerShell(): boolean {
  return IS_WINDOWS ? /\.CPL/i.test(process.env.PATHEXT ?? "") : process.env.PSModulePath !== undefined;
}

/** Node 20 has no name for a pipe on Windows. */
export const mayBeItsPipe = (stats: Stats): boolean =>
  mayBePowerShell() && !stats.isFile() && !stats.isCharacterDevice();

let verdict: Promise<boolean> | undefined;

/** In doubt it says no, since a program that reads our bytes must get them. */
async function recodesPipes(): Promise<boolean> {
  if (IS_WINDOWS) {
    const words = ["/FI", `PID eq ${process.ppid}`, "/FO", "CSV", "/NH"];
    const parent = (await runProgram("tasklist", words).catch(() => undefined))?.stdout ?? "";
    return (
      /^"powershell\.exe"/im.test(parent) || (/^"pwsh\.exe"/im.test(parent) && /\.js$/.test(process.argv[1] ?? ""))
    );
  }
  if (processStatus(process.ppid)?.name !== "pwsh") return false;
  // The script names ours by a path that starts with its own folder.
  const parts = readFileSync("/proc/self/cmdline", "utf8").split("\0")[1]?.split("/") ?? [];
  return (
    /\.js$/.test(parts.at(-1) ?? "") && parts.some((_, i) => existsSync([...parts.slice(0, i), "kaon.ps1"].join("/")))
  );
}

/** Refuses the start of a pipe's data if PowerShell is about to ruin it, or has. */
export async function checkSurvives(start: Uint8Array, pipe: "stdin" | "stdout"): Promise<void> {
  const text = new TextDecoder().decode(start.subarray(0, SAMPLE_SIZE), { stream: true });
  const isBinary = /[^\P{Cc}\t\n\f\r]|\ufffd/u.test(text.replaceAll("\x1b", ""));
  if (!isBinary) return;
  verdict ??= recodesPipes();
  if (!(await verdict)) return;
  throw new KaonError(
    "USAGE",
    pipe === "stdout"
      ? "PowerShell would ruin this binary data with > or |; write it with -o FILE, or as text with -a where there is one"
      : "PowerShell ruins binary data that goes through |; name the file instead",
  );
}

/** To add to a complaint that may come from a word which PowerShell has dropped. */
export const adviceToQuote = (word: "--" | "@group"): string =>
  mayBePowerShell() ? `; PowerShell drops a bare ${word}, so write '${word}' in quotes` : "";
