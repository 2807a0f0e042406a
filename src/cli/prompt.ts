import { closeSync, openSync, writeSync } from "node:fs";
import { printable } from "../encoding/text.ts";
import { screenWidth } from "./terminal.ts";

// Questions go to the terminal itself, because stdin and stdout may be carrying data.
const [KEYBOARD, SCREEN] =
  process.platform === "win32" ? ["\\\\.\\CONIN$", "\\\\.\\CONOUT$"] : ["/dev/tty", "/dev/tty"];

export function canPrompt(): boolean {
  try {
    closeSync(openSync(KEYBOARD, "r+"));
    return true;
  } catch {
    return false;
  }
}

/** Clears a line that the cursor stands at the end of, with every row that it has wrapped over. */
function erase(line: string): string {
  const columns = screenWidth() || Number.POSITIVE_INFINITY;
  const rowsAbove = Math.floor(Math.max([...line].length - 1, 0) / columns);
  return `\r${"\x1b[A".repeat(rowsAbove)}\x1b[J`;
}

/** What was typed or pasted past the end of the last answer. */
let typedAhead = "";

/** Reads one line. Ctrl-D gives an empty one, and Ctrl-C ends the command. Check `canPrompt` first. */
export async function ask(question: string, { hidden = false } = {}): Promise<string> {
  const { ReadStream } = await import("node:tty");
  const keyboard = new ReadStream(openSync(KEYBOARD, "r+")).setRawMode(true).setEncoding("utf8");
  const screen = openSync(SCREEN, "w");
  const keys = keyboard[Symbol.asyncIterator]();
  let answer: string[] = [];
  let interrupted = false;
  let shown = "";
  const draw = (): void => {
    const line = printable(question) + (hidden ? "" : printable(answer.join("")));
    writeSync(screen, shown && line.startsWith(shown) ? line.slice(shown.length) : erase(shown) + line);
    shown = line;
  };
  try {
    draw();
    for (;;) {
      typedAhead ||= (await keys.next()).value ?? "\x04";
      // biome-ignore lint/suspicious/noControlCharactersInRegex: arrow keys and the like send escape sequences
      const key = /^(\x1b(\[[0-9;]*.|O.)?|\r\n|.)/su.exec(typedAhead)?.[0] ?? "";
      typedAhead = typedAhead.slice(key.length);
      interrupted = key === "\x03";
      if (interrupted || /^[\r\n]/.test(key)) break;
      if (key === "\x04") return "";
      if (key === "\x7f" || key === "\b") answer.pop();
      else if (key === "\x15") answer = [];
      else if (key >= " " || key === "\t") answer.push(key);
      draw();
    }
  } finally {
    keyboard.setRawMode(false).destroy();
    writeSync(screen, "\n");
    closeSync(screen);
  }
  if (!interrupted) return answer.join("");
  process.kill(process.pid, "SIGINT");
  // The timer keeps the process alive until the signal's handler has run.
  return new Promise(() => setTimeout(() => {}, 10_000));
}

export async function confirm(question: string): Promise<boolean> {
  return /^y(es)?$/i.test((await ask(`${question} [y/N] `)).trim());
}
