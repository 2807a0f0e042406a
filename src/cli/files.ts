import { realpathSync, type Stats } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { printable } from "../encoding/text.ts";
import { KaonError } from "../errors.ts";
import { type InputFile, MAX_SMALL_FILE_SIZE, openInput, readSmallFile } from "../node/io/input-file.ts";
import { type Output, type OutputOptions, openOutput } from "../node/io/output-file.ts";
import { ThreadPool } from "../node/io/thread-pool.ts";
import { progressBar } from "./progress.ts";
import type { Terminal } from "./terminal.ts";

export const isStandardStream = (path: string | undefined): path is "-" | undefined =>
  path === undefined || path === "-";

export function binaryToTerminal(hint: string): KaonError {
  return new KaonError("USAGE", `refusing to write binary data to a terminal; use ${hint}`);
}

/** Lets text through to a terminal, but nothing that could act on it. */
function textOnly(output: Output, terminal: Terminal): Output {
  const decoder = new TextDecoder("utf-8", { fatal: true });
  function isText(bytes: Uint8Array): boolean {
    try {
      return !/[^\P{Cc}\t\n\r]|\r(?!\n|$)/u.test(decoder.decode(bytes, { stream: true }));
    } catch {
      return false;
    }
  }
  return {
    ...output,
    async write(bytes) {
      if (!isText(bytes)) throw binaryToTerminal("-o or a pipe");
      terminal.clearStatus();
      await output.write(bytes);
    },
  };
}

function realPathOf(path: string): string {
  try {
    return realpathSync(path);
  } catch {
    return resolve(path);
  }
}

/** Opens a command's files, and remembers what it has read so that no output can land on it. */
export class Files {
  readonly #terminal: Terminal;
  readonly #threads: number | undefined;
  readonly #sync: boolean | undefined;
  readonly #home: string;
  readonly #protected: { name: string; stats: Stats }[] = [];
  #pool: ThreadPool | undefined;
  #stdinUser: string | undefined;

  constructor(
    terminal: Terminal,
    { threads, sync, home }: { threads: number | undefined; sync?: boolean; home: string },
  ) {
    this.#terminal = terminal;
    this.#threads = threads;
    this.#sync = sync;
    this.#home = home;
  }

  /** The engine for bulk data. */
  get pool(): ThreadPool {
    this.#pool ??= new ThreadPool(this.#threads);
    return this.#pool;
  }

  /** The command's data, with a progress bar. Absent or `-` is stdin. */
  async openInput(path: string | undefined): Promise<InputFile> {
    const options = { pool: this.pool, onProgress: progressBar(this.#terminal), onWaitForTyping: this.#explainTyping };
    const input = await openInput(this.#pathOrStdin(path, "the input"), options);
    this.#protected.push({ name: `the input, ${input.name}`, stats: input.stats });
    return input;
  }

  /** A key, a signature, a list or a passphrase. `what` names it, as in "the key file". */
  async readSmall(path: string | undefined, what: string): Promise<Uint8Array> {
    const { bytes, stats } = await readSmallFile(this.#pathOrStdin(path, what), MAX_SMALL_FILE_SIZE, {
      onWaitForTyping: this.#explainTyping,
    });
    this.#protected.push({ name: `${what} ${path ?? "-"}`, stats });
    return bytes;
  }

  /** Absent or `-` is stdout. Read every input and key file first. */
  async openOutput(path: string | undefined, options: OutputOptions = {}): Promise<Output> {
    if (!isStandardStream(path)) this.#checkOutsideKeyring(path);
    const protect = this.#protected;
    const output = await openOutput(isStandardStream(path) ? 1 : path, {
      sync: this.#sync,
      ...options,
      protect,
      pool: this.#pool,
    });
    return output.isTerminal ? textOnly(output, this.#terminal) : output;
  }

  #explainTyping = (): void => this.#terminal.note("Type or paste the input, then press Ctrl-D on a line of its own.");

  #checkOutsideKeyring(path: string): void {
    const folders = [dirname(realPathOf(path)), realPathOf(dirname(path))];
    const shelves = ["private", "public", "revocations", "trust"].map((shelf) => realPathOf(join(this.#home, shelf)));
    if (folders.some((folder) => shelves.includes(folder))) {
      throw new KaonError("USAGE", `${printable(path)} is inside the keyring; choose another place`);
    }
  }

  #pathOrStdin(path: string | undefined, what: string): string | number {
    if (!isStandardStream(path) && path !== "/dev/stdin") return path;
    if (this.#stdinUser)
      throw new KaonError("USAGE", `stdin cannot carry both ${this.#stdinUser} and ${what}; name a file for one`);
    this.#stdinUser = what;
    return 0;
  }
}
