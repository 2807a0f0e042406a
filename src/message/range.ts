import { startsWith } from "../encoding/bytes.ts";
import { MAGIC } from "../encoding/packet.ts";
import { ByteReader, type Pieces, primed } from "../encoding/reader.ts";
import { inlineEngine } from "../envelope/engine.ts";
import { openPayload } from "../envelope/payload.ts";
import { checkNotAborted, KaonError } from "../errors.ts";
import type { Awaitable } from "../schemes/algorithm.ts";
import { TAG_SIZE } from "../schemes/symmetric.ts";
import { admit, checkForwarding, type DecryptOptions } from "./admit.ts";
import { readContentHead } from "./content-header.ts";
import { asIoError } from "./input.ts";
import { openEnvelope } from "./open-envelope.ts";
import type { OpenedMessage } from "./read-message.ts";
import { verifySegments } from "./segments.ts";
import { checkSignerOptions } from "./signers.ts";

/** A stored message that can be read anywhere: a file, a Blob, an object behind HTTP. */
export interface RandomAccess {
  size: number;
  read(offset: number, length: number): Awaitable<Uint8Array>;
}

export interface RangeOptions extends DecryptOptions {
  /** The first byte of the plaintext to return. */
  start: number;
  /** The first byte not to return; by default the end. */
  end?: number | undefined;
}

const HEAD_READ_SIZE = 2 ** 14;

function readerAt(source: RandomAccess, start: number, signal: AbortSignal | undefined): ByteReader {
  let offset = start;
  async function read(wanted: number): Promise<Uint8Array | undefined> {
    checkNotAborted(signal);
    const length = Math.min(wanted, source.size - offset);
    if (length <= 0) return undefined;
    const bytes = await asIoError(async () => source.read(offset, length));
    if (!(bytes instanceof Uint8Array) || bytes.length === 0 || bytes.length > length) {
      throw new KaonError("IO", `asked for ${length} bytes at ${offset}, the source gave something else`);
    }
    offset += bytes.length;
    return bytes;
  }
  return new ByteReader({
    sizeHint: Math.max(source.size - start, 0),
    next: () => read(HEAD_READ_SIZE),
    async readInto(target) {
      const bytes = await read(target.length);
      if (bytes) target.set(bytes);
      return bytes?.length ?? 0;
    },
  });
}

/** Comes up short only by reaching the end of `pieces`, which is how a short range authenticates the end. */
async function* slice(pieces: Pieces, start: number, length = Number.POSITIVE_INFINITY): Pieces {
  let offset = 0;
  for await (const piece of pieces) {
    yield piece.subarray(Math.max(start - offset, 0), start + length - offset);
    offset += piece.length;
    if (offset >= start + length) return;
  }
}

/** The ordinary readers, started at the chunk and the segment where the range begins. */
export async function readRange(source: RandomAccess, options: RangeOptions): Promise<OpenedMessage> {
  const { start, end = Number.MAX_SAFE_INTEGER, context = "", signal } = options;
  if (![start, end, source.size].every((value) => Number.isSafeInteger(value) && value >= 0) || end < start) {
    throw new KaonError("USAGE", "a range needs whole numbers with 0 <= start <= end, and a source with a size");
  }
  checkSignerOptions(options);
  const reader = readerAt(source, 0, signal);
  if (!startsWith(await reader.peek(MAGIC.length), MAGIC)) {
    throw new KaonError("NOT_KAON", "a range can be read only from a binary kaon message; decrypt this input whole");
  }
  const opened = await openEnvelope(reader, options);
  const { envelope, payload } = opened;
  const payloadStart = envelope.head.length + envelope.mac.length;
  const sealedSize = payload.chunkSize + TAG_SIZE;
  const lastChunk = Math.floor((source.size - payloadStart) / sealedSize);

  const packetFrom = (offset: number): Pieces => {
    const chunk = Math.min(Math.floor(offset / payload.chunkSize), lastChunk);
    const chunks = readerAt(source, payloadStart + chunk * sealedSize, signal);
    return slice(openPayload(chunks, payload, inlineEngine, chunk), offset - chunk * payload.chunkSize);
  };

  const header = await readContentHead(ByteReader.from(packetFrom(0)));
  const { head, signing } = header;
  if (header.compression) throw new KaonError("USAGE", "a compressed message has no ranges; decrypt it whole");
  const info = await admit(header, opened, options);
  if (!signing) return { info, data: await primed(slice(packetFrom(head.length + start), 0, end - start)) };

  const segmentSize = 2 ** signing.segmentLog;
  const stride = segmentSize + signing.signatureSize;
  const bodySize = source.size - payloadStart - (lastChunk + 1) * TAG_SIZE - head.length;
  const segment = Math.min(Math.floor(start / segmentSize), Math.max(Math.floor(bodySize / stride), 0));
  const body = ByteReader.from(packetFrom(head.length + segment * stride), bodySize);
  const signer = info.signature?.keyset ?? undefined;
  const segments = verifySegments(body, signer, { head, signing, context }, inlineEngine, segment);
  const data = await primed(slice(segments, start - segment * segmentSize, end - start));
  checkForwarding(info, options);
  return { info, data };
}
