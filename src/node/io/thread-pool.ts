import { availableParallelism } from "node:os";
import type { Engine } from "../../envelope/engine.ts";
import { KaonError } from "../../errors.ts";
import { allocateShared, noteProgress, recycle } from "./shared-memory.ts";
import { TASKS, type TaskRequest } from "./tasks.ts";
import { TASKS_PER_WORKER, workers } from "./workers.ts";

/** Past this the disk is the limit, and each further worker only costs memory. */
const DEFAULT_MAX_THREADS = 4;
const MAX_THREADS = 16;
/** A worker takes some 30 ms to start, in which the caller's thread gets through this much. */
const BYTES_BEFORE_WORKERS = 2 ** 24;

/** The workers run for as long as one of these is open. */
const users = new Set<ThreadPool>();
let bytesSeen = 0;

/**
 * One call's use of the workers that all calls share. It spreads tasks over them and the caller's own thread. Workers
 * start only once there is enough work.
 */
export class ThreadPool implements Engine {
  /** Handing a task over and back costs about as much as sealing 256 KiB. */
  batchSize = 2 ** 21;
  readonly lookahead: number;
  readonly threads: number;
  readonly #buffers: Uint8Array<SharedArrayBuffer>[] = [];
  #keepsBuffers = false;
  #closed = false;

  constructor(threads: number = Math.min(availableParallelism(), DEFAULT_MAX_THREADS)) {
    if (!Number.isInteger(threads) || threads < 1)
      throw new KaonError("USAGE", "the number of threads must be 1 or more");
    this.threads = Math.min(threads, availableParallelism(), MAX_THREADS);
    this.lookahead = (this.threads - 1) * TASKS_PER_WORKER + 2;
  }

  /** Call before any work. A pipe holds little, so the thread that serves it must not be away for long. */
  paceForPipe(): void {
    this.batchSize = this.threads > 1 ? 2 ** 20 : 2 ** 18;
  }

  /** Says that `size` bytes are about to come, so that the workers can start while keys are being read. */
  expect(size: number): void {
    if (size < 4 * BYTES_BEFORE_WORKERS || this.#closed) return;
    users.add(this);
    void workers.start(this.threads - 1);
  }

  allocate(size: number): Uint8Array {
    const bytes = allocateShared(size);
    if (this.#keepsBuffers) this.#buffers.push(bytes);
    return bytes;
  }

  run<Args, Result>(task: (args: Args) => Result, args: Args): Promise<Result> {
    const index = TASKS.indexOf(task);
    if (!this.#closed) {
      users.add(this);
      bytesSeen += this.batchSize;
      if (bytesSeen >= BYTES_BEFORE_WORKERS) void workers.start(this.threads - 1);
    }
    return this.#enqueue(() => task(args), index < 0 ? undefined : { task: index, args });
  }

  /** For ordered output: it runs on the caller's thread, ahead of any task that a worker could take. */
  runLocally<Result>(work: () => Result): Promise<Result> {
    return this.#enqueue(work);
  }

  /** Drops what has not started. Once this resolves, no thread touches a file any more. */
  async close(): Promise<void> {
    this.#closed = true;
    await workers.withdraw(this);
    if (!users.delete(this) || users.size > 0) return;
    bytesSeen = 0;
    await workers.stop();
  }

  /**
   * Runs work that reads its input to the end, and then passes the buffers on to other calls. After a failure, parts
   * of the work may still be using them, so they are left to the collector.
   */
  async recycling<T>(work: () => Promise<T>): Promise<T> {
    this.#keepsBuffers = true;
    const result = await work();
    for (const bytes of this.#buffers.splice(0)) recycle(bytes);
    return result;
  }

  #enqueue<Result>(work: () => Result, request?: TaskRequest): Promise<Result> {
    noteProgress();
    return new Promise((resolve, reject) => {
      const runHere = (): void => {
        try {
          resolve(work());
        } catch (error) {
          reject(error);
        }
      };
      if (!this.#closed) workers.add({ owner: this, reach: this.threads - 1, request, runHere, resolve });
    });
  }
}
