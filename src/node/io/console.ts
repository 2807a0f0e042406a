import { isatty, WriteStream } from "node:tty";
import { IS_WINDOWS } from "./devices.ts";
import { writeFully } from "./file-writer.ts";

const consoles = new Map<number, WriteStream | undefined>();

/**
 * Writes to a descriptor that may be a terminal, and then must stay open. A Windows console reads plain bytes in its
 * own code page; Node's stream gives it UTF-16, at once, and acts on escape sequences where the console cannot.
 */
export function writeShown(fd: number, bytes: Uint8Array): void {
  if (IS_WINDOWS && !consoles.has(fd))
    consoles.set(fd, isatty(fd) ? new WriteStream(fd).on("error", () => {}) : undefined);
  const stream = consoles.get(fd);
  if (stream) stream.write(bytes);
  else writeFully(fd, bytes);
}

/** The keys that end typed input. */
export const END_OF_INPUT = IS_WINDOWS ? "Ctrl-Z or Ctrl-D, and Enter," : "Ctrl-D";

/** What is typed, up to its end. Node leaves it to us to see that end on Windows, where it reads whole lines. */
export async function* untilEnd(keyboard: AsyncIterable<Buffer>): AsyncIterable<Uint8Array> {
  for await (const line of keyboard) {
    const end = IS_WINDOWS ? line.findIndex((byte) => byte === 0x1a || byte === 0x04) : -1;
    yield end < 0 ? line : line.subarray(0, end);
    if (end >= 0) return;
  }
}
