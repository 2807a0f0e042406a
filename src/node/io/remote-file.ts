import { ByteReader, collect, type Pieces } from "../../encoding/reader.ts";
import { hasReason, KaonError } from "../../errors.ts";
import type { RandomAccess } from "../../message/range.ts";
import { backOff, type HttpReply, request, shownUrl } from "./http.ts";

interface RemoteOptions {
  signal?: AbortSignal | undefined;
  onProgress?: ((done: number, total: number | undefined) => void) | undefined;
}

/** Enough for the header of most messages, and for all of a short one. */
const FIRST_READ_SIZE = 2 ** 16;
/** Tries in a row that may bring no byte. */
const RETRIES = 5;

const REFUSALS: Record<number, string> = {
  401: "it needs credentials; use a presigned link",
  403: "access is denied; check that the link is whole and has not expired",
  404: "there is no such file; check the address",
};

/** One version of a file on a web server, read in ranges. A connection that drops is taken up where it ended. */
class RemoteFile {
  /** Unknown only if the server ignores ranges and sends no length. */
  size: number | undefined;
  hasRanges = false;
  readonly name: string;
  readonly #url: URL;
  readonly #signal: AbortSignal | undefined;
  #version: { tag: string | null; modified: string | null } | undefined;
  /** The first reply, until it is read. */
  #first: HttpReply | undefined;

  constructor(url: URL, signal: AbortSignal | undefined) {
    [this.#url, this.#signal, this.name] = [url, signal, shownUrl(url)];
  }

  async open(): Promise<void> {
    this.#first = await this.#request(0, FIRST_READ_SIZE);
    this.hasRanges = this.#first.status !== 200;
  }

  close(): void {
    this.#first?.discard();
  }

  async *range(start: number, wantedEnd: number): Pieces {
    const end = Math.min(wantedEnd, this.size ?? wantedEnd);
    for (let [offset, failures] = [start, 0]; offset < end; ) {
      const from = offset;
      const reply = this.#first ?? (await this.#request(offset, end));
      this.#first = undefined;
      try {
        let position = reply.status === 206 ? offset : 0;
        for await (const piece of reply.body) {
          const part = piece.subarray(Math.max(offset - position, 0), Math.max(end - position, 0));
          position += piece.length;
          offset += part.length;
          if (part.length > 0) yield part;
          // A reply that is read to its end leaves its connection for the next request.
          if (position > end) return;
        }
        if (this.size === undefined && position >= from) return;
        if (offset === from) throw this.#fault("the server sends less than it announces; try again later", true);
      } catch (error) {
        failures = offset > from ? 0 : failures + 1;
        if (!hasReason(error, "unreachable") || failures > RETRIES) throw error;
        await backOff(failures - 1, this.#signal);
      } finally {
        reply.discard();
      }
    }
  }

  #fault(fault: string, isPassing = false): KaonError {
    const details = { host: this.#url.host, isPassing };
    return new KaonError("NETWORK", `cannot read ${this.name}: ${fault}`, { reason: "unreachable", details });
  }

  async #request(start: number, end: number): Promise<HttpReply> {
    const tag = this.#version?.tag;
    const headers = {
      range: `bytes=${start}-${Number.isFinite(end) ? end - 1 : ""}`,
      "accept-encoding": "identity",
      // A weak tag never passes this test, so it is only compared.
      ...(tag?.startsWith('"') && { "if-match": tag }),
    };
    const options = { headers, isLong: true, retries: RETRIES, checkRedirect: () => {}, signal: this.#signal };
    const reply = await request(this.#url, options);
    try {
      this.#accept(reply, start);
      return reply;
    } catch (error) {
      reply.discard();
      throw error;
    }
  }

  #accept({ status, headers }: HttpReply, start: number): void {
    const changed = () =>
      new KaonError("NETWORK", `${this.name} changed while it was being read; try again`, { reason: "remote_changed" });
    if (this.#version && (status === 412 || status === 416)) throw changed();
    // No range of an empty file can be given.
    if (![200, 206, 416].includes(status)) {
      throw this.#fault(
        `the server answered ${status}: ${REFUSALS[status] ?? "try again later, or check the address"}`,
      );
    }
    const [, first, total] = /^bytes (\d+)-\d+\/(\d+)$/i.exec(headers.get("content-range") ?? "") ?? [];
    const isEncoded = (headers.get("content-encoding") ?? "identity") !== "identity";
    const length = status === 416 ? "0" : status === 206 ? total : isEncoded ? null : headers.get("content-length");
    const size = Number.isSafeInteger(Number(length ?? Number.NaN)) ? Number(length) : undefined;
    if (status === 206 && (Number(first) !== start || size === undefined || isEncoded)) {
      throw this.#fault("the server sent another range than was asked for; download the file instead");
    }
    const version = { tag: headers.get("etag"), modified: headers.get("last-modified") };
    if (!this.#version) [this.#version, this.size] = [version, size];
    const field = this.#version.tag ? "tag" : "modified";
    if (version[field] !== this.#version[field] || (size ?? this.size) !== (this.size ?? size)) throw changed();
  }
}

/** `randomAccess` is there only if the server gives ranges. */
export async function openRemoteFile(
  url: URL,
  { signal, onProgress }: RemoteOptions = {},
): Promise<{ name: string; reader: ByteReader; randomAccess: RandomAccess | undefined }> {
  const file = new RemoteFile(url, signal);
  await file.open();
  const { name, size, hasRanges } = file;
  const start = hasRanges ? await collect(file.range(0, FIRST_READ_SIZE), FIRST_READ_SIZE, name) : new Uint8Array();

  async function* piecesOf(from: number, to: number): Pieces {
    yield start.subarray(from, to);
    yield* file.range(Math.max(from, start.length), to);
  }

  async function* whole(): Pieces {
    let done = 0;
    try {
      for await (const piece of piecesOf(0, Number.POSITIVE_INFINITY)) {
        done += piece.length;
        onProgress?.(done, size);
        yield piece;
      }
    } finally {
      file.close();
    }
  }

  const randomAccess: RandomAccess = {
    size: size ?? 0,
    read: (offset, length) => collect(piecesOf(offset, offset + length), length, name),
    readerOf: (from, to) => ByteReader.from(piecesOf(from, to), to - from),
  };
  return { name, reader: ByteReader.from(whole(), size), randomAccess: hasRanges ? randomAccess : undefined };
}
