import { type ErrorCode, KaonError } from "../errors.ts";
import { errnoOf, explain } from "../node/io/system-errors.ts";
import { cleanUp } from "../node/io/temporary-files.ts";
import { withHint } from "./hints.ts";
import type { Terminal } from "./terminal.ts";

const EXIT_CODES: Record<ErrorCode, number> = {
  MALFORMED: 1,
  TRUNCATED: 1,
  DAMAGED: 1,
  NOT_KAON: 1,
  WRONG_TYPE: 1,
  UNSUPPORTED: 1,
  BAD_SIGNATURE: 1,
  NOT_SIGNED: 1,
  WRONG_SIGNER: 1,
  USAGE: 2,
  CONFIG: 2,
  UNKNOWN_ALGORITHM: 2,
  NO_KEY: 3,
  UNKNOWN_SIGNER: 3,
  WRONG_PASSPHRASE: 3,
  PASSPHRASE_REQUIRED: 3,
  REVOKED: 4,
  EXPIRED: 4,
  DISTRUSTED: 4,
  CLASSICAL: 4,
  FORWARDED: 4,
  POLICY: 4,
  LIMIT: 4,
  IO: 5,
  NETWORK: 5,
  ABORTED: 5,
};

export interface Failure {
  /** For people, with the next step. */
  message: string;
  /** What `--json` and `--report` hold. */
  json: { code: ErrorCode | "INTERNAL"; message: string; reason: string; details: object };
  exitCode: number;
  /** The reader went away, which needs no comment. */
  silent: boolean;
}

export function describeFailure(thrown: unknown): Failure {
  const error = explain(thrown, `use ${(thrown as { path?: string } | undefined)?.path ?? "a file"}`);
  if (error instanceof KaonError) {
    const silent = error.code === "IO" && ["EPIPE", "ECONNRESET"].includes(errnoOf(error.cause) ?? "");
    const { code, reason, details } = error;
    const message = withHint(error).replace(/ \(library: \w+\)/g, "");
    return { message, json: { code, message, reason, details }, exitCode: EXIT_CODES[code] ?? 1, silent };
  }
  const message = `internal error (${error instanceof Error ? error.message : String(error)}); please report it`;
  return { message, json: { code: "INTERNAL", message, reason: "internal", details: {} }, exitCode: 1, silent: false };
}

export const ENDING_SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"] as const;

let onSignal: ((signal: NodeJS.Signals) => void) | undefined;

/** While a child process runs, it decides what a signal means. Undefined brings back the usual ending. */
export function divertSignals(handler: typeof onSignal): void {
  onSignal = handler;
}

/** However the process ends, short of being killed outright, no temporary file stays and no stack trace shows. */
export function guardProcess(terminal: Terminal): void {
  process.on("exit", cleanUp);
  process.on("uncaughtException", (error) => {
    const { message, exitCode, silent } = describeFailure(error);
    if (!silent) terminal.error(message);
    process.exit(exitCode);
  });
  for (const signal of ENDING_SIGNALS) {
    const end = (): void => {
      if (onSignal) {
        onSignal(signal);
        return;
      }
      cleanUp();
      terminal.error(`interrupted by ${signal}; no unfinished file was kept`);
      // Dying of the signal, rather than exiting, is what stops a shell's loop.
      process.off(signal, end);
      process.kill(process.pid, signal);
    };
    process.on(signal, end);
  }
}
