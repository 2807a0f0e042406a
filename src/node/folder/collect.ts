import { isUtf8 } from "node:buffer";
import fs, { type Stats } from "node:fs";
import { sep } from "node:path";
import { EMPTY } from "../../encoding/bytes.ts";
import { ByteReader } from "../../encoding/reader.ts";
import { printable, quoted } from "../../encoding/text.ts";
import { giveWay } from "../../encoding/turns.ts";
import { checkNotAborted, hasCode, KaonError } from "../../errors.ts";
import { type LongData, WHOLE_SIZE, type ZipItem } from "../../folder/zip-writer.ts";
import { explain } from "../io/system-errors.ts";
import { readAt } from "../io/tasks.ts";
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
/** Neither follows a link nor waits for a pipe that has taken a file's place since it was listed. */
const READ_FLAGS = fs.constants.O_RDONLY | (fs.constants.O_NOFOLLOW ?? 0) | (fs.constants.O_NONBLOCK ?? 0);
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
  const now = fs.fstatSync(fd);
  if (size === before.size && now.size === size && now.mtimeMs === before.mtimeMs) return;
  throw cannotHold(place, "it changed while it was being read");
}

function itemOf(path: string, type: ZipItem["type"], { mode, mtimeMs }: Stats, data: ZipItem["data"]): ZipItem {
  // Windows reports no permission to enter a folder.
  const entering = type === "folder" && process.platform === "win32" ? 0o111 : 0;
  return { path, type, mode: (mode & 0o777) | entering, mtime: Math.floor(mtimeMs / 1000), data };
}

/** Walks a folder in the order of its names, and follows no link inside it. */
export class Collector {
  readonly result: CollectedFolder = { entries: 0, skipped: [], unusedPatterns: [] };
  readonly #root: string;
  readonly #options: CollectOptions;
  readonly #patterns: { text: string; matcher: RegExp }[];
  readonly #isOutput: (stats: Stats, place: string) => boolean;
  readonly #buffer = Buffer.allocUnsafeSlow(WHOLE_SIZE);
  #done = 0;

  /** `isOutput` picks the file that is being written, which must not go into itself. */
  constructor(root: string, options: CollectOptions, isOutput: (stats: Stats, place: string) => boolean) {
    const { exclude = [] } = options;
    if (!Array.isArray(exclude)) throw new KaonError("USAGE", "`exclude` must be an array of patterns");
    this.#root = root.endsWith(sep) || root.endsWith("/") ? root : root + sep;
    this.#options = options;
    this.#patterns = exclude.map((text) => ({ text, matcher: globToRegExp(text) }));
    this.#isOutput = isOutput;
    this.result.unusedPatterns = [...exclude];
  }

  async *items(): AsyncGenerator<ZipItem> {
    const waiting: Listed[] = [];
    try {
      this.#list("", waiting);
    } catch (error) {
      throw explain(error, `read ${this.#root}`);
    }
    for (let next = waiting.pop(); next; next = waiting.pop()) {
      await giveWay(this.#options.signal);
      const { path, found, isMisnamed } = next;
      const place = this.#root + path;
      let fd: number | undefined;
      try {
        let item: ZipItem | undefined;
        if (isMisnamed) throw cannotHold(place, "its name is not UTF-8");
        if (found.isFile()) {
          fd = fs.openSync(place, READ_FLAGS);
          item = this.#file(path, fd);
        } else if (found.isSymbolicLink()) {
          item = itemOf(path, "link", fs.lstatSync(place), fs.readlinkSync(place, "buffer"));
        } else {
          const stats = fs.lstatSync(place);
          if (!stats.isDirectory()) throw cannotHold(place, SPECIAL);
          this.#list(`${path}/`, waiting);
          item = itemOf(path, "folder", stats, EMPTY);
        }
        if (!item) continue;
        this.result.entries++;
        yield item;
      } catch (error) {
        this.#fail(path, error);
      } finally {
        if (fd !== undefined) fs.closeSync(fd);
      }
    }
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
      waiting.push({ path, found, isMisnamed: index >= 0 });
    }
  }

  #count(size: number): void {
    this.#done += size;
    this.#options.onProgress?.(this.#done, undefined);
  }

  #file(path: string, fd: number): ZipItem | undefined {
    const [place, stats] = [this.#root + path, fs.fstatSync(fd)];
    if (!stats.isFile()) throw cannotHold(place, SPECIAL);
    if (this.#isOutput(stats, place)) return undefined;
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
  found: fs.Dirent;
  isMisnamed: boolean;
}
