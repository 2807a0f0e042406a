import { readSync } from "node:fs";
import { EMPTY } from "../../encoding/bytes.ts";
import { transformChunks } from "../../envelope/payload.ts";
import { hashLeaf } from "../../message/leaves.ts";
import { allocateShared } from "./shared-memory.ts";

/** Fills `target` from a position in a file, and returns the count, which is short only at the file's end. */
export function readAt({ fd, position, target }: { fd: number; position: number; target: Uint8Array }): number {
  let filled = 0;
  for (let count = -1; count !== 0 && filled < target.length; filled += count) {
    count = readSync(fd, target, filled, target.length - filled, position + filled);
  }
  return filled;
}

interface SpanTask extends TaskRequest {
  fd: number;
  position: number;
  length: number;
}

/** Each thread has its own. */
let span: Uint8Array = EMPTY;

/** Reads part of a file, and runs a task with that as its `input`. Returns undefined if the file ends too soon. */
export function runOnSpan({ fd, position, length, task, args }: SpanTask): { result: unknown } | undefined {
  if (span.length < length) span = allocateShared(length);
  const input = span.subarray(0, length);
  if (readAt({ fd, position, target: input }) < length) return undefined;
  return { result: (TASKS[task] as (args: unknown) => unknown)({ ...(args as object), input }) };
}

/** All that a worker can do. It gets buffers, file positions, symmetric keys and built-in names, and no keyset. */
export const TASKS: readonly ((args: never) => unknown)[] = [transformChunks, hashLeaf, readAt, runOnSpan];

export interface TaskRequest {
  /** An index into `TASKS`. */
  task: number;
  args: unknown;
}

/** A task that threw is run again on the caller's thread, where its error keeps its type. */
export type TaskReply = "ready" | "failed" | { result: unknown };
