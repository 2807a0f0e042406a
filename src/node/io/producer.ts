import type { Readable } from "node:stream";
import { ByteReader, type Pieces } from "../../encoding/reader.ts";
import { quoted } from "../../encoding/text.ts";
import { KaonError } from "../../errors.ts";
import { errnoOf, explain } from "./system-errors.ts";
import { atEnd } from "./temporary-files.ts";

async function* run(program: string, words: readonly string[], env: NodeJS.ProcessEnv): Pieces {
  // Node alone does not start the .cmd files of Windows.
  const { default: spawn } = await import("cross-spawn");
  const child = spawn(program, words, { stdio: ["inherit", "pipe", "inherit"], env });
  const stop = atEnd(() => child.kill());
  const ended = new Promise<{ status: number | null; signal: string | null }>((resolve, reject) => {
    child.on("error", reject).on("exit", (status, signal) => resolve({ status, signal }));
  });
  ended.catch(() => {});
  try {
    yield* child.stdout as Readable;
    const details = await ended;
    if (details.status === 0) return;
    const how = details.signal ? `was ended by ${details.signal}` : `exited with status ${details.status}`;
    throw new KaonError("IO", `${quoted(program)} ${how}, so its output does not count`, {
      reason: "producer_failed",
      details,
    });
  } catch (error) {
    if (errnoOf(error) !== "ENOENT") throw explain(error, `run ${program}`);
    throw new KaonError("IO", `cannot run ${quoted(program)}: there is no such command; check PATH`);
  } finally {
    stop();
  }
}

/** What a program prints. It starts at the first read, and the reader fails instead of ending unless it exits with 0. */
export function outputOf(program: string, words: readonly string[], env: NodeJS.ProcessEnv): ByteReader {
  return ByteReader.from(run(program, words, env));
}
