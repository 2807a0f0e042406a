import { isUtf8 } from "node:buffer";
import fs, { type Stats } from "node:fs";
import { sep } from "node:path";
import { EMPTY } from "../../encoding/bytes.ts";
import { ByteReader } from "../../encoding/reader.ts";
import { printable, quoted } from "../../encoding/text.ts";
import { giveWay } from "../../encoding/turns.ts";
import type { Engine } from "../../envelope/engine.ts";
import { checkNotAborted, hasCode, KaonError } from "../../errors.ts";
import { type LongData, WHOLE_SIZE, type ZipItem } from "../../folder/zip-writer.ts";
import { copyInto } from "../../primitives/node-memory.ts";
import { IS_WINDOWS, isSameFile } from "../io/devices.ts";
import { explain } from "../io/system-errors.ts";
import { isAtRest, openListed, readAt, readFiles } from "../io/tasks.ts";
import { isTemporaryName } from "../io/temporary-files.ts";

export interface CollectOptions {
  /**
   * Patterns of what to leave out, with `*`, `?`, `[…]` and `**`. One with a `/` in it is matched against the whole
   * path inside the folder, and any other against each name. One that ends with `/` matches only folders.
   */
  exclude?: readonly string[] | undefined;
  /** Leaves out what cannot be read or held, instead of failing. The result lists it. */
  skipErrors?: boolean | undefined;
  signal?: AbortSignal | undefined;
  /** Counts the bytes read. */
  onProgress?: ((done: number, total: number | undefined) => void) | undefined;
}

/** What went into a folder, and what did not. */
export interface CollectedFolder {
  /** How many files, folders and links it holds. */
  entries: number;
  /** With `skipErrors`. The paths are inside the folder. */
  skipped: { path: string; error: KaonError }[];
  /** The patterns of `exclude` that matched nothing. */
  unusedPatterns: string[];
}

const SAMPLE_SIZE = 2 ** 16;
const SAMPLES = 8;
const BATCH_ENTRIES = 128;
const GLOB_TOKEN = /(?<=^|\/)\*\*(?:\/|$)|\*+|\?|\[[!^]?\]?[^\]]*\]|\\?[\s\S]/gu;

/** Matches a path that has a `/` at its end if it is a folder. */
function globToRegExp(pattern: string): RegExp {
  if (typeof pattern !== "string" || !/[^/]/.test(pattern)) {
    throw new KaonError("USAGE", "a pattern to exclude is empty");
  }
  const body = pattern.replace(/\/+$/, "");
  const literal = (text: string): string => text.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
  const source = body.replace(/^\.?\/+/, "").replace(GLOB_TOKEN, (token, at: number, whole: string) => {
    if (token === "**/") return "(?:.*/)?";
    if (token === "**" && at + 2 === whole.length && (at === 0 || whole[at - 1] === "/")) return ".+";
    if (token.startsWith("*")) return "[^/]*";
    if (token === "?") return "[^/]";
    const [, not, set] = /^\[([!^]?)(.+)\]$/su.exec(token) ?? [];
    return set ? `(?!/)[${not ? "^" : ""}${literal(set)}]` : literal(token.replace(/^\\(?=.)/su, ""));
  });
  try {
    return new RegExp(`${body.includes("/") ? "^" : "(?:^|/)"}${source}${body === pattern ? "/?" : "/"}$`, "su");
  } catch {
    throw new KaonError("USAGE", `the pattern ${quoted(pattern)} has a range that runs backwards`);
  }
}

const cannotHold = (place: string, why: string): KaonError =>
  new KaonError("IO", `cannot store ${printable(place)}: ${why}`, { reason: "cannot_store", details: { path: place } });

const SPECIAL = "it is a device, a pipe or a socket";

function checkAtRest(fd: number, before: Stats, size: number, place: string): void {
  if (!isAtRest(fd, before, size)) throw cannotHold(place, "it changed while it was being read");
}

function itemOf(
  path: string,
  type: ZipItem["type"],
  { mode, mtimeMs }: Pick<Stats, "mode" | "mtimeMs">,
  data: ZipItem["data"],
): ZipItem {
  // Windows reports no permission to enter a folder.
  const entering = type === "folder" && IS_WINDOWS ? 0o111 : 0;
  return { path, type, mode: (mode & 0o777) | entering, mtime: Math.floor(mtimeMs / 1000), data };
}

/** Walks a folder in the order of its names, and follows no link inside it. */
export class Collector {
  readonly result: CollectedFolder = { entries: 0, skipped: [], unusedPatterns: [] };
  readonly #root: string;
  readonly #options: CollectOptions;
  readonly #patterns: { text: string; matcher: RegExp }[];
  readonly #output: Stats | undefined;
  readonly #buffer = Buffer.allocUnsafeSlow(WHOLE_SIZE);
  #done = 0;

  /** `output` is the file that is being written or replaced, which must not go into itself. */
  constructor(root: string, options: CollectOptions, output: Stats | undefined) {
    const { exclude = [] } = options;
    if (!Array.isArray(exclude)) throw new KaonError("USAGE", "`exclude` must be an array of patterns");
    this.#root = root.endsWith(sep) || root.endsWith("/") ? root : root + sep;
    this.#options = options;
    this.#patterns = exclude.map((text) => ({ text, matcher: globToRegExp(text) }));
    this.#output = output;
    this.result.unusedPatterns = [...exclude];
  }

  /** Short files are read ahead in batches, so that all threads share the cost of opening them. */
  async *items(engine: Engine): AsyncGenerator<ZipItem> {
    const walk = this.#walk();
    const start = (target: Uint8Array) => {
      const listed: Listed[] = [];
      for (let step = walk.next(); !step.done && listed.push(step.value) < BATCH_ENTRIES; ) step = walk.next();
      const paths = listed.filter(({ type }) => type === "file").map(({ path }) => this.#root + path);
      const files = engine.run(readFiles, { paths, target });
      files.catch(() => {});
      return { listed, target, files };
    };
    const batches = Array.from({ length: 2 * engine.threads }, () => start(engine.allocate(WHOLE_SIZE)));
    // Copying many small parts out of shared memory is slow.
    const copy = Buffer.allocUnsafeSlow(WHOLE_SIZE);
    for (let batch = batches.shift(); batch?.listed.length; batch = batches.shift()) {
      const files = await batch.files;
      copyInto(copy, batch.target.subarray(0, files.findLast(Boolean)?.[0] ?? 0), 0);
      batches.push(start(batch.target));
      let [index, offset] = [0, 0];
      for (const listed of batch.listed) {
        const [end = offset, mode = 0, mtimeMs = 0, inode] = (listed.type === "file" && files[index++]) || [];
        const data = copy.subarray(offset, end);
        offset = end;
        if (data.length === 0 || inode === this.#output?.ino) yield* this.#read(listed);
        else {
          this.#count(data.length);
          this.result.entries++;
          yield itemOf(listed.path, "file", { mode, mtimeMs }, data);
        }
      }
      await giveWay(this.#options.signal);
    }
  }

  *#walk(): Generator<Listed> {
    const waiting: Listed[] = [];
    try {
      this.#list("", waiting);
    } catch (error) {
      throw explain(error, `read ${this.#root}`);
    }
    for (let next = waiting.pop(); next; next = waiting.pop()) {
      try {
        if (next.type === "folder") {
          next.stats = fs.lstatSync(this.#root + next.path);
          if (!next.stats.isDirectory()) throw cannotHold(this.#root + next.path, SPECIAL);
          this.#list(`${next.path}/`, waiting);
        }
      } catch (error) {
        next.error = error;
      }
      yield next;
    }
  }

  /** A long file stays open until the next item is asked for. */
  *#read({ path, type, stats, error: fault }: Listed): Generator<ZipItem> {
    const place = this.#root + path;
    let fd: number | undefined;
    try {
      let item: ZipItem | undefined;
      if (fault) throw fault;
      if (stats) item = itemOf(path, "folder", stats, EMPTY);
      else if (type === "link") item = itemOf(path, "link", fs.lstatSync(place), fs.readlinkSync(place, "buffer"));
      else {
        fd = openListed(place);
        item = this.#file(path, fd);
      }
      if (!item) return;
      this.result.entries++;
      yield item;
    } catch (error) {
      this.#fail(path, error);
    } finally {
      if (fd !== undefined) fs.closeSync(fd);
    }
  }

  /** The output may lie in the folder, and is left out. But it may take the place only of an earlier message. */
  #isOutput(fd: number, stats: Stats, place: string): boolean {
    if (!isSameFile(stats, this.#output)) return false;
    const start = this.#buffer.toString("latin1", 0, fs.readSync(fd, this.#buffer, 0, 32, 0));
    if (stats.size === 0 || /^(kaon[^ -~]|-----BEGIN KAON MESSAGE)/.test(start)) return true;
    throw new KaonError("USAGE", `the output would overwrite the input ${printable(place)}; choose another name`);
  }

  #fail(path: string, thrown: unknown): void {
    const error = explain(thrown, `read ${this.#root}${path}`);
    if (!this.#options.skipErrors || !hasCode(error, "IO")) throw error;
    this.result.skipped.push({ path, error: error as KaonError });
  }

  #isExcluded(path: string): boolean {
    const matching = this.#patterns.filter(({ matcher }) => matcher.test(path));
    if (matching.length === 0) return false;
    const { result } = this;
    result.unusedPatterns = result.unusedPatterns.filter((unused) => !matching.some(({ text }) => text === unused));
    return true;
  }

  /** Adds what a folder holds to `waiting`, the first name last. */
  #list(prefix: string, waiting: Listed[]): void {
    const folder = this.#root + prefix;
    const all = fs.readdirSync(folder, { withFileTypes: true }).sort((a, b) => (a.name < b.name ? 1 : -1));
    // Node puts U+FFFD for the bytes that it cannot decode, but a name may also really hold one.
    const misnamed = all.some(({ name }) => name.includes("\ufffd"))
      ? fs.readdirSync(folder, "buffer").flatMap((name) => (isUtf8(name) ? [] : String(name)))
      : [];
    for (const found of all) {
      const path = prefix + found.name;
      if (isTemporaryName(found.name) || this.#isExcluded(found.isDirectory() ? `${path}/` : path)) continue;
      const index = misnamed.indexOf(found.name);
      if (index >= 0) misnamed.splice(index, 1);
      // What is none of these is found out when it is taken for a folder.
      const type = found.isFile() ? "file" : found.isSymbolicLink() ? "link" : "folder";
      waiting.push(
        index < 0 ? { path, type } : { path, error: cannotHold(this.#root + path, "its name is not UTF-8") },
      );
    }
  }

  #count(size: number): void {
    this.#done += size;
    this.#options.onProgress?.(this.#done, undefined);
  }

  #file(path: string, fd: number): ZipItem | undefined {
    const [place, stats] = [this.#root + path, fs.fstatSync(fd)];
    if (!stats.isFile()) throw cannotHold(place, SPECIAL);
    if (this.#isOutput(fd, stats, place)) return undefined;
    if (stats.size >= WHOLE_SIZE) return itemOf(path, "file", stats, this.#longData(path, fd, stats));
    // One byte is asked of a file that claims to be empty, as those under /proc do.
    const size = readAt({ fd, position: 0, target: this.#buffer.subarray(0, Math.max(stats.size, 1)) });
    checkAtRest(fd, stats, size, place);
    this.#count(size);
    return itemOf(path, "file", stats, this.#buffer.subarray(0, size));
  }

  #longData(path: string, fd: number, stats: Stats): LongData {
    let position = 0;
    const readInto = async (target: Uint8Array): Promise<number> => {
      checkNotAborted(this.#options.signal);
      const count = readAt({ fd, position, target: target.subarray(0, stats.size - position) });
      position += count;
      if (count === 0) checkAtRest(fd, stats, position, this.#root + path);
      this.#count(count);
      return count;
    };
    const next = async (): Promise<Uint8Array | undefined> => {
      const count = await readInto(this.#buffer);
      return count > 0 ? this.#buffer.subarray(0, count) : undefined;
    };
    const sample = (i: number): Uint8Array => {
      const target = this.#buffer.subarray(i * SAMPLE_SIZE, (i + 1) * SAMPLE_SIZE);
      const at = Math.floor(((stats.size - SAMPLE_SIZE) * i) / (SAMPLES - 1));
      return target.subarray(0, readAt({ fd, position: at, target }));
    };
    return {
      reader: new ByteReader({ next, readInto }),
      size: stats.size,
      async samples() {
        try {
          return Array.from({ length: SAMPLES }, (_, i) => sample(i));
        } catch {
          // Reading it will meet the same fault, and report it.
          return [];
        }
      },
      onFailure: (error) => {
        this.#fail(path, error);
        this.result.entries--;
      },
    };
  }
}

interface Listed {
  path: string;
  type?: ZipItem["type"];
  /** Of a folder. */
  stats?: Stats;
  /** It is reported in its turn. */
  error?: unknown;
}
