import { u64 } from "../encoding/bytes.ts";
import type { ByteReader, Pieces, Unread } from "../encoding/reader.ts";
import { inTurn } from "../encoding/turns.ts";
import { KaonError, truncated } from "../errors.ts";
import type { Cipher } from "../schemes/algorithm.ts";
import { lookUpStored } from "../schemes/registry.ts";
import { CIPHERS, TAG_SIZE } from "../schemes/symmetric.ts";
import { type Engine, mapBlocks } from "./engine.ts";

/** Everything that a payload's chunks depend on. */
export interface PayloadKey {
  cipher: Cipher;
  key: Uint8Array;
  chunkSize: number;
}

/** A run of chunks. If `last`, it ends with the payload's last chunk; all others are full. */
interface ChunkRun {
  direction: "seal" | "open";
  /** Only a built-in cipher's name can cross to another thread. */
  cipher: Cipher | string;
  key: Uint8Array;
  chunkSize: number;
  firstIndex: number;
  last: boolean;
  input: Uint8Array;
  output: Uint8Array;
}

function nonceOf(cipher: Cipher, index: number, last: boolean): Uint8Array {
  const nonce = new Uint8Array(cipher.nonceSize);
  nonce.set(u64(index), nonce.length - 9);
  nonce[nonce.length - 1] = Number(last);
  return nonce;
}

/** An engine task. Returns the indexes of the chunks that do not open, whose output is zeros; null if all do. */
export function transformChunks(run: ChunkRun): number[] | null {
  const { direction, key, chunkSize, firstIndex, input, output } = run;
  const cipher = typeof run.cipher === "string" ? lookUpStored(CIPHERS, run.cipher, "cipher") : run.cipher;
  const [plain, sealed] = direction === "seal" ? [input, output] : [output, input];
  const sealedSize = chunkSize + TAG_SIZE;
  const count = Math.floor(plain.length / chunkSize) + Number(run.last);
  const failed: number[] = [];
  for (let i = 0; i < count; i++) {
    const nonce = nonceOf(cipher, firstIndex + i, run.last && i === count - 1);
    const piece = plain.subarray(i * chunkSize, (i + 1) * chunkSize);
    const chunk = sealed.subarray(i * sealedSize, (i + 1) * sealedSize);
    if (direction === "seal") cipher.seal(key, nonce, piece, chunk);
    else if (chunk.length < TAG_SIZE || cipher.open(key, nonce, chunk, piece) !== true) {
      piece.fill(0);
      failed.push(firstIndex + i);
    }
  }
  return failed.length > 0 ? failed : null;
}

/** Hears of a chunk that does not open. The stream then goes on, with zeros in its place. */
type OnDamage = (index: number, last: boolean) => void;

function transformPayload(
  direction: ChunkRun["direction"],
  reader: ByteReader,
  { cipher, key, chunkSize }: PayloadKey,
  engine: Engine,
  firstChunk: number,
  onDamage?: OnDamage,
): Pieces {
  const growth = direction === "seal" ? TAG_SIZE : -TAG_SIZE;
  const unit = direction === "seal" ? chunkSize : chunkSize + TAG_SIZE;
  const perBlock = Math.ceil(engine.batchSize / chunkSize);
  // The memory for looking ahead must not grow with the size of chunk that a sender chose.
  const lookahead = Math.floor((engine.lookahead * engine.batchSize) / (perBlock * chunkSize));

  const isBuiltIn = CIPHERS.includes(cipher);
  const defer = (size: number) => (isBuiltIn ? reader.defer(size, engine) : undefined);
  const plan = { size: perBlock * unit, engine, lookahead, defer };

  function transform(input: Uint8Array | Unread, run: Omit<ChunkRun, "input">): Promise<number[] | null> {
    const named = { ...run, cipher: cipher.name };
    if (!(input instanceof Uint8Array)) return input.run(transformChunks, named);
    return isBuiltIn
      ? engine.run(transformChunks, { ...named, input })
      : inTurn(() => transformChunks({ ...run, input }));
  }

  return mapBlocks(reader, plan, async ({ bytes, index, last, scratch }) => {
    const missing = direction === "open" && last ? Math.max(TAG_SIZE - (bytes.length % unit), 0) : 0;
    if (missing > 0 && !onDamage) throw truncated("the encrypted data");
    const count = Math.floor(bytes.length / unit) + Number(last);
    const firstIndex = firstChunk + index * perBlock;
    const output = scratch(bytes.length + missing + count * growth);
    const failed = await transform(bytes, { direction, cipher, key, chunkSize, firstIndex, last, output });
    for (const chunk of failed ?? []) {
      const isLast = last && chunk === firstIndex + count - 1;
      const fault = isLast ? "cut short or damaged at its end" : `damaged in chunk ${chunk}`;
      if (onDamage) onDamage(chunk, isLast);
      else throw new KaonError("DAMAGED", `the encrypted data is ${fault}; get a fresh copy`, { reason: "bad_chunk" });
    }
    return output;
  });
}

export function sealPayload(packet: ByteReader, key: PayloadKey, engine: Engine): Pieces {
  return transformPayload("seal", packet, key, engine, 0);
}

/** Yields nothing of a chunk before its tag has verified, and ends only after the last chunk's has. */
export function openPayload(
  chunks: ByteReader,
  key: PayloadKey,
  engine: Engine,
  firstChunk = 0,
  onDamage?: OnDamage,
): Pieces {
  return transformPayload("open", chunks, key, engine, firstChunk, onDamage);
}
