import { ByteReader, type Pieces } from "../encoding/reader.ts";
import { type Engine, inlineEngine } from "../envelope/engine.ts";
import { hasCode, hasReason, KaonError } from "../errors.ts";
import type { DecryptOptions } from "../message/admit.ts";
import { type Plaintext, type RandomAccess, readerAt, StoredMessage, StoredPacket } from "../message/range.ts";
import { type Damage, Ranges, Salvage } from "../message/salvage.ts";
import { Tree } from "./entry.ts";
import { checkIsFolder, type StoredFolder } from "./folder.ts";
import { guessLayout } from "./lost-layout.ts";
import { readDirectory, readEntries, skip } from "./zip-reader.ts";
import { headerSize, type ListedEntry, parseHeader, SIGNATURES, SIZES, u64At, viewOf } from "./zip-records.ts";

/** What is wrong with a folder. The offsets of `holes` and `unverified` are those of its ZIP, unless `isLayoutLost`. */
export interface FolderDamage extends Damage {
  /** Entries that are known to be lost. */
  lost: string[];
  /** Entries that were recovered, but for which no signature vouches. */
  unverifiedPaths: string[];
  /** If so, a hole may have taken entries together with their names. */
  isDirectoryLost: boolean;
}

const SEARCH_SIZE = 2 ** 12;

/** Moves forwards through one stretch that has no hole. */
class Cursor {
  position: number;
  readonly end: number;
  readonly reader: ByteReader;
  /** It moves through a packet, where a head and perhaps signatures shift the ZIP's own offsets. */
  readonly isShifted: boolean;

  constructor(zip: Plaintext, start: number, end: number, isShifted: boolean) {
    this.isShifted = isShifted;
    [this.position, this.end, this.reader] = [start, end, ByteReader.from(zip.range(start, end))];
  }

  async skip(length: number): Promise<void> {
    if (this.position + length < this.end) await skip(this.reader, length);
    this.position += length;
  }

  async peek(length: number): Promise<DataView> {
    return viewOf(await this.reader.peek(this.position < this.end ? length : 0));
  }

  /** Stops at the next such signature, or else at the end. */
  async find(signature: number): Promise<boolean> {
    while (this.position < this.end) {
      const block = await this.reader.peek(SEARCH_SIZE);
      const view = viewOf(block);
      let at = block.indexOf(signature & 0xff);
      while (at >= 0 && at + 4 <= block.length && view.getUint32(at, true) !== signature) {
        at = block.indexOf(signature & 0xff, at + 1);
      }
      const isFound = at >= 0 && at + 4 <= block.length;
      await this.skip(isFound ? at : block.length < SEARCH_SIZE ? this.end - this.position : SEARCH_SIZE - 3);
      if (isFound) return true;
    }
    return false;
  }

  /** Takes the header that stands here, if one does and it is whole. */
  async header(kind: "local" | "central"): Promise<ReturnType<typeof parseHeader> | undefined> {
    try {
      const view = await this.peek(headerSize(await this.peek(SIZES[kind]), 0, kind));
      const entry = parseHeader(view, 0, kind);
      if (kind === "local") entry.offset = this.position;
      await this.skip(view.byteLength);
      return entry;
    } catch (error) {
      if (hasReason(error, "unsound_folder") || hasCode(error, "UNSUPPORTED")) return undefined;
      throw error;
    }
  }

  /** Goes past an entry's data and descriptor, and completes the entry. Returns whether all of it was there. */
  async passData(entry: ListedEntry): Promise<boolean> {
    const start = this.position;
    await this.skip(entry.packedSize);
    const sizeWasKnown = entry.packedSize > 0;
    while (entry.hasDescriptor) {
      if (sizeWasKnown && this.position >= this.end) return false;
      if (!(await this.find(SIGNATURES.descriptor))) return false;
      const [view, packedSize] = [await this.peek(SIZES.descriptor), this.position - start];
      const isWide = view.byteLength === SIZES.descriptor && u64At(view, 8) === packedSize;
      if (isWide || (view.byteLength >= 16 && view.getUint32(8, true) === packedSize)) {
        const size = isWide ? u64At(view, 16) : view.getUint32(12, true);
        Object.assign(entry, { crc: view.getUint32(4, true), packedSize, size });
        await this.skip(isWide ? SIZES.descriptor : 16);
        break;
      }
      // With a signature inside the data none would fit, and the search would pass over all later entries.
      if (this.isShifted) return false;
      await this.skip(1);
    }
    entry.end = this.position;
    return this.position <= this.end;
  }
}

interface Found {
  whole: ListedEntry[];
  /** Whole or not. */
  names: string[];
}

/**
 * Follows local headers, each from the end of the one before, until that fails. Returns nothing if they turn out to be
 * those of a ZIP that lies inside a file: its directory then gives other offsets, or has end records before ours.
 */
async function followChain(cursor: Cursor): Promise<Found | undefined> {
  const found: Found = { whole: [], names: [] };
  const offsets = new Map<string, number>();
  // Headers that repeat the mode are ours. In most other ZIPs they do not.
  const isAnchored = cursor.position === 0;
  for (let entry = await cursor.header("local"); entry; entry = await cursor.header("local")) {
    if (!isAnchored && !entry.hasMode) return undefined;
    found.names.push(entry.path);
    offsets.set(entry.path, entry.offset);
    if (await cursor.passData(entry)) found.whole.push(entry);
  }
  if (offsets.size === 0) return undefined;
  for (let entry = await cursor.header("central"); entry; entry = await cursor.header("central")) {
    if (!cursor.isShifted && (offsets.get(entry.path) ?? entry.offset) !== entry.offset) return undefined;
    found.names.push(entry.path);
  }
  const next = await cursor.peek(4);
  const hasEnd = next.byteLength === 4 && [SIGNATURES.end, SIGNATURES.end64].includes(next.getUint32(0, true));
  return cursor.isShifted && hasEnd ? undefined : found;
}

/** What the local headers tell, where the directory is lost. */
async function scan(zip: Plaintext, holes: Ranges, isShifted: boolean): Promise<Contents> {
  const chains: Found[] = [];
  let position = 0;
  for (const [start, end, isHole] of holes.cut(0, zip.size)) {
    if (isHole || position >= end) continue;
    const cursor = new Cursor(zip, Math.max(start, position), end, isShifted);
    try {
      while (await cursor.find(SIGNATURES.local)) {
        const from = cursor.position;
        const chain = await followChain(cursor);
        if (chain) chains.push(chain);
        if (cursor.position === from) await cursor.skip(1);
      }
    } finally {
      await cursor.reader.close();
    }
    position = cursor.position;
  }
  const found = chains.flatMap((chain) => chain.whole);
  // A writer that gives up on a long file leaves it with a wrong checksum, and a signature may lie inside any file.
  const isDoubtful = (entry: ListedEntry): boolean => isShifted || entry.hasDescriptor;
  const [passed, tree] = [new Set(await sound(zip, found.filter(isDoubtful))), new Tree()];
  const whole = found.filter((entry) => (!isDoubtful(entry) || passed.has(entry)) && !tree.add(entry, entry.size));
  return { zip, whole, names: chains.flatMap(({ names }) => names) };
}

/** Those whose data has its checksum. */
async function sound(
  zip: Plaintext,
  entries: readonly ListedEntry[],
  { untilFault = false } = {},
): Promise<ListedEntry[]> {
  const passed: ListedEntry[] = [];
  for (let next = 0; next < entries.length; next++) {
    try {
      for await (const [entry, data] of readEntries(zip, entries.slice(next))) {
        if (!(data instanceof Uint8Array)) for await (const _ of data);
        passed.push(entry);
        next++;
      }
    } catch (error) {
      if (!hasCode(error, "MALFORMED", "TRUNCATED")) throw error;
      if (untilFault) break;
    }
  }
  return passed;
}

interface Contents extends Found {
  zip: Plaintext;
  /** Undefined if the directory is lost. */
  listed?: ListedEntry[];
}

async function byDirectory(zip: Plaintext, signal: AbortSignal | undefined): Promise<Contents | undefined> {
  const listed = await readDirectory(zip, signal).catch((error: unknown) => {
    if (!hasReason(error, "bad_chunk")) throw error;
  });
  if (!listed) return undefined;
  const whole = listed.filter(({ offset, end }) => !zip.hasHole?.(offset, end));
  return { zip, listed, whole, names: listed.map(({ path }) => path) };
}

/** For a packet whose head is lost. Nothing is taken on a guess: every entry has passed its checksum. */
async function withoutLayout(packet: Plaintext, holes: Ranges, signal: AbortSignal | undefined): Promise<Contents> {
  const { zip, endRecordsAt } = await guessLayout(packet);
  const guessed =
    zip &&
    (await byDirectory(zip, signal).catch((error: unknown) => {
      if (!hasCode(error, "MALFORMED", "UNSUPPORTED", "LIMIT")) throw error;
    }));
  const passed = guessed && (await sound(guessed.zip, guessed.whole, { untilFault: true }));
  if (guessed && passed?.length === guessed.whole.length) return guessed;
  return scan({ ...packet, size: endRecordsAt }, holes, true);
}

/** `read` gets only ranges without a hole. */
function around(holes: Ranges, size: number, unit: number, read: Plaintext["range"]): Plaintext {
  return {
    size,
    unit,
    hasHole: (from, to) => holes.touches(from, to),
    async *range(from, to): Pieces {
      if (holes.touches(from, to))
        throw new KaonError("DAMAGED", "this part of the folder is lost", { reason: "bad_chunk" });
      yield* read(from, to);
    },
  };
}

/** Surveys the whole message, and then gives the entries that are whole. */
export async function salvageFolder(
  source: RandomAccess,
  options: DecryptOptions,
  engine: Engine,
): Promise<StoredFolder & { damage: FolderDamage }> {
  const unlocked = await StoredMessage.unlock(source, options);
  const start = unlocked.envelope.head.length + unlocked.envelope.mac.length;
  const chunks = source.readerOf?.(start, source.size) ?? readerAt(source, start, source.size, options.signal);
  let salvage: Salvage;
  try {
    salvage = await Salvage.resume(chunks, unlocked, options, engine);
    if (!salvage.isLayoutLost) checkIsFolder(salvage.info);
    await salvage.survey();
  } finally {
    await chunks.close();
  }
  const { damage } = salvage;
  const [holes, unverified] = [Ranges.of(damage.holes), Ranges.of(damage.unverified)];
  const unpadded = { ...source, size: source.size - damage.appended };
  let contents: Contents;
  if (damage.isLayoutLost) {
    const packet = new StoredPacket(unpadded, unlocked, options.signal);
    const read = (from: number, to: number): Pieces => packet.range(from, to, inlineEngine);
    contents = await withoutLayout(around(holes, packet.size, packet.chunkSize, read), holes, options.signal);
  } else {
    const message = await StoredMessage.open(unpadded, options, engine, { unlocked });
    const zip = around(holes, message.size, message.unit, async function* (from, to) {
      for (const [a, b, isUnverified] of unverified.cut(from, to)) {
        yield* isUnverified ? message.unverifiedRange(a, b) : message.range(a, b);
      }
    });
    const isCut = damage.holes.at(-1)?.end === null;
    contents = (!isCut && (await byDirectory(zip, options.signal))) || (await scan(zip, holes, false));
  }
  const { zip, listed, whole: entries, names } = contents;
  if (entries.length === 0 && damage.holes.length > 0)
    throw salvage.nothingSaved(
      damage.isLayoutLost ? "its kind is unknown, and no whole file of a folder was found in it" : undefined,
    );
  const saved = new Set(entries.map(({ path }) => path));
  // A directory that no signature vouches for could give a file another mode, or make it a link.
  const isDirectoryUnverified = listed && unverified.touches(listed.at(-1)?.end ?? 0, zip.size);
  const unverifiedPaths = entries
    .filter(({ offset, end }) => damage.isLayoutLost || isDirectoryUnverified || unverified.touches(offset, end))
    .map(({ path }) => path);
  const lost = [...new Set(names)].filter((path) => !saved.has(path));
  const info = { ...salvage.info, kind: "folder" as const };
  return { info, zip, entries, damage: { ...damage, lost, unverifiedPaths, isDirectoryLost: !listed } };
}
