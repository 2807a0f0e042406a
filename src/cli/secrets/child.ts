import { spawn } from "node:child_process";
import { constants } from "node:os";
import { quoted } from "../../encoding/text.ts";
import { KaonError } from "../../errors.ts";
import { processStatus } from "../../node/io/processes.ts";
import { errnoOf, explain } from "../../node/io/system-errors.ts";
import { withoutOwnSecrets } from "../../node/keys/environment.ts";
import { divertSignals } from "../failure.ts";
import { isTerminal } from "../terminal.ts";

const OTHER_SIGNALS: NodeJS.Signals[] = process.platform === "win32" ? [] : ["SIGUSR1"];

/** Our own environment, less our secrets. It has no prototype, so `__proto__` is a name like any other. */
export function environmentWith(variables: readonly [string, string][]): NodeJS.ProcessEnv {
  const env: NodeJS.ProcessEnv = Object.create(null);
  for (const [name, value] of [...withoutOwnSecrets(), ...variables]) env[name] = value;
  return env;
}

/** A terminal sends Ctrl-C and Ctrl-\ to the child too, and many programs take a second one as "do not clean up". */
function cameFromKeyboard(signal: NodeJS.Signals): boolean {
  if ((signal !== "SIGINT" && signal !== "SIGQUIT") || !isTerminal(0)) return false;
  const status = processStatus("self");
  return status?.group === status?.foregroundGroup;
}

function cannotStart(program: string, error: unknown): unknown {
  if (errnoOf(error) === "ENOENT")
    return new KaonError("IO", `cannot run ${quoted(program)}: there is no such command; check PATH`);
  if (errnoOf(error) !== "E2BIG") return explain(error, `run ${program}`);
  return new KaonError("LIMIT", "the values are too large for an environment; leave the largest out with --except");
}

/** Runs a program on our own streams, passes signals on to it, and resolves to its status as a shell would give it. */
export async function runChild(
  program: string,
  words: readonly string[],
  variables: readonly [string, string][] = [],
): Promise<number> {
  let pid: number | undefined;
  function passOn(signal: NodeJS.Signals): void {
    try {
      if (pid !== undefined && !cameFromKeyboard(signal)) process.kill(pid, signal);
    } catch {
      // It has just ended, which is about to be reported.
    }
  }
  divertSignals(passOn);
  for (const signal of OTHER_SIGNALS) process.on(signal, passOn);
  try {
    return await new Promise<number>((resolve, reject) => {
      const child = spawn(program, words, { stdio: "inherit", env: environmentWith(variables) });
      pid = child.pid;
      child
        .on("error", reject)
        .on("exit", (status, signal) => resolve(signal ? 128 + constants.signals[signal] : (status ?? 1)));
    });
  } catch (error) {
    throw cannotStart(program, error);
  } finally {
    divertSignals(undefined);
    for (const signal of OTHER_SIGNALS) process.off(signal, passOn);
  }
}
