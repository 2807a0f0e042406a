import type { OnReadOpts, Socket, SocketConstructorOpts } from "node:net";
import { EMPTY } from "../../encoding/bytes.ts";
import type { Source } from "../../encoding/reader.ts";

// Pipes go through the event loop. A blocking read or write would hold off signals for as long as the other end stalls.

const PIPE_BUFFER_SIZE = 2 ** 16;

/** Reads a pipe only while somebody is waiting for data. Closing it closes `fd`. */
export async function pipeSource(fd: number): Promise<Required<Omit<Source, "sizeHint" | "defer">>> {
  const { Socket } = await import("node:net");
  const spare = Buffer.allocUnsafeSlow(PIPE_BUFFER_SIZE);
  let readsIntoTarget = false;
  let unread = EMPTY;
  let waiting: { target: Uint8Array; filled: number; eager: boolean; done(): void } | undefined;
  let ended = false;
  let failure: unknown;

  /** Returns whether the waiting reader wants more. */
  function deliver(): boolean {
    if (!waiting) return false;
    if (unread.length > 0) {
      const used = unread.subarray(0, waiting.target.length - waiting.filled);
      waiting.target.set(used, waiting.filled);
      waiting.filled += used.length;
      unread = unread.subarray(used.length);
    }
    const satisfied = waiting.filled === waiting.target.length || (waiting.eager && waiting.filled > 0);
    if (!satisfied && !ended) return true;
    waiting.done();
    waiting = undefined;
    return false;
  }

  /** Node asks after each read. Only the first of those that fill a target needs a copy. */
  function buffer(): Uint8Array {
    readsIntoTarget = waiting !== undefined;
    return waiting ? waiting.target.subarray(waiting.filled) : spare;
  }

  function callback(count: number): boolean {
    if (waiting && readsIntoTarget) waiting.filled += count;
    else unread = spare.subarray(0, count);
    return deliver();
  }

  function finish(error?: unknown): void {
    failure ??= error;
    ended = true;
    deliver();
  }

  const options: SocketConstructorOpts & { onread: OnReadOpts } = { fd, writable: false, onread: { buffer, callback } };
  const socket = new Socket(options).on("end", finish).on("error", finish);

  async function read(target: Uint8Array, eager: boolean): Promise<number> {
    const request = { target, filled: 0, eager, done: () => {} };
    await new Promise<void>((done) => {
      waiting = Object.assign(request, { done });
      if (deliver()) socket.resume();
    });
    if (failure) throw failure;
    return request.filled;
  }

  const piece = new Uint8Array(PIPE_BUFFER_SIZE);
  return {
    readInto: (target) => read(target, false),
    async next() {
      const count = await read(piece, true);
      return count > 0 ? piece.subarray(0, count) : undefined;
    },
    close: async () => socket.destroy(),
  };
}

interface PipeSink {
  write(bytes: Uint8Array): Promise<void>;
  close(): void;
}

/** Closing it closes `fd`. */
export async function pipeSink(fd: number): Promise<PipeSink> {
  const net = await import("node:net");
  // Failures reach the write's callback.
  const socket: Socket = new net.Socket({ fd, readable: false }).on("error", () => {});
  return {
    write: (bytes) =>
      new Promise((resolve, reject) => socket.write(bytes, (error) => (error ? reject(error) : resolve()))),
    close: () => socket.destroy(),
  };
}
