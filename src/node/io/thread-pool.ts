import { availableParallelism } from "node:os";
import type { Worker } from "node:worker_threads";
import type { Engine } from "../../envelope/engine.ts";
import { KaonError } from "../../errors.ts";
import { copyInto } from "../../primitives/node-memory.ts";
import { TASKS, type TaskReply, type TaskRequest } from "./tasks.ts";

/** Past this the disk is the limit, and each further worker only costs memory. */
const DEFAULT_MAX_THREADS = 4;
const MAX_THREADS = 16;
/** Enough that a worker stays busy while the caller's thread writes or signs. */
const TASKS_PER_WORKER = 3;
/** A worker takes some 30 ms to start, in which the caller's thread gets through this much. */
const BYTES_BEFORE_WORKERS = 2 ** 24;

interface Job {
  request?: TaskRequest;
  runHere(): void;
  resolve(result: never): void;
}

interface Lane {
  worker: Worker;
  ready: boolean;
  jobs: Job[];
}

class SharedBytes extends Uint8Array<SharedArrayBuffer> {
  override set(source: Uint8Array, offset = 0): void {
    copyInto(this, source, offset);
  }
}

/**
 * Spreads tasks over worker threads and the caller's own. Workers start only once there is enough work, and a task
 * never waits for one to start.
 */
export class ThreadPool implements Engine {
  batchSize = 2 ** 20;
  readonly lookahead: number;
  readonly threads: number;
  readonly #shareable: Job[] = [];
  readonly #local: Job[] = [];
  #lanes: Lane[] = [];
  #bytesSeen = 0;
  #scheduled = false;
  #closed = false;

  constructor(threads: number = Math.min(availableParallelism(), DEFAULT_MAX_THREADS)) {
    if (!Number.isInteger(threads) || threads < 1)
      throw new KaonError("USAGE", "the number of threads must be 1 or more");
    this.threads = Math.min(threads, availableParallelism(), MAX_THREADS);
    this.lookahead = (this.threads - 1) * TASKS_PER_WORKER + 2;
  }

  /** Call before any work. A pipe holds little, so shorter turns keep the process at its other end from waiting. */
  paceForPipe(): void {
    this.batchSize = 2 ** 18;
  }

  allocate(size: number): Uint8Array {
    return new SharedBytes(new SharedArrayBuffer(size));
  }

  run<Args, Result>(task: (args: Args) => Result, args: Args): Promise<Result> {
    const wasSmall = this.#bytesSeen < BYTES_BEFORE_WORKERS;
    this.#bytesSeen += this.batchSize;
    if (wasSmall && this.#bytesSeen >= BYTES_BEFORE_WORKERS) void this.#startWorkers();
    const index = TASKS.indexOf(task);
    if (index < 0) return this.runLocally(() => task(args));
    return this.#enqueue(this.#shareable, () => task(args), { task: index, args });
  }

  /** For ordered output: it runs on the caller's thread, ahead of any task that a worker could take. */
  runLocally<Result>(work: () => Result): Promise<Result> {
    return this.#enqueue(this.#local, work);
  }

  /** Drops what has not started. Once this resolves, no thread touches a file any more. */
  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all(this.#lanes.splice(0).map(({ worker }) => worker.terminate()));
  }

  #enqueue<Result>(queue: Job[], work: () => Result, request?: TaskRequest): Promise<Result> {
    return new Promise((resolve, reject) => {
      const runHere = (): void => {
        try {
          resolve(work());
        } catch (error) {
          reject(error);
        }
      };
      queue.push({ request, runHere, resolve });
      this.#dispatch();
    });
  }

  #dispatch(): void {
    if (this.#closed) return;
    for (let depth = 1; depth <= TASKS_PER_WORKER; depth++) {
      for (const { worker, ready, jobs } of this.#lanes) {
        const job = ready && jobs.length < depth && this.#shareable.shift();
        if (!job) continue;
        jobs.push(job);
        worker.postMessage(job.request);
      }
    }
    if (this.#scheduled || this.#local.length + this.#shareable.length === 0) return;
    this.#scheduled = true;
    // One job for each turn of the event loop, so that replies, pipes and signals are seen in between.
    setImmediate(() => {
      this.#scheduled = false;
      if (!this.#closed) (this.#local.shift() ?? this.#shareable.shift())?.runHere();
      this.#dispatch();
    });
  }

  async #startWorkers(): Promise<void> {
    try {
      const { Worker } = await import("node:worker_threads");
      while (!this.#closed && this.#lanes.length < this.threads - 1) {
        // By default a worker opens process.stdout, which fails while the same pipe is being written as our output.
        const options = { stdout: true, stderr: true, execArgv: [], resourceLimits: { maxYoungGenerationSizeMb: 2 } };
        const lane: Lane = {
          worker: new Worker(new URL("./worker.js", import.meta.url), options),
          ready: false,
          jobs: [],
        };
        lane.worker.on("message", (reply: TaskReply) => this.#receive(lane, reply));
        lane.worker.on("error", (error) => this.#abandon(error, lane));
        this.#lanes.push(lane);
      }
    } catch (error) {
      this.#abandon(error);
    }
  }

  #receive(lane: Lane, reply: TaskReply): void {
    if (reply === "ready") lane.ready = true;
    else if (reply === "failed") this.#local.push(...lane.jobs.splice(0, 1));
    else lane.jobs.shift()?.resolve(reply.result as never);
    this.#dispatch();
  }

  /** No task changes its own input, so those of a lost worker can simply be run again. */
  #abandon(error: unknown, lane?: Lane): void {
    process.emitWarning(`a worker thread failed, so kaon goes on more slowly without it: ${error}`);
    this.#lanes = this.#lanes.filter((other) => other !== lane);
    this.#local.push(...(lane?.jobs.splice(0) ?? []));
    this.#dispatch();
  }
}
