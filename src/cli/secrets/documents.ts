import { existsSync, statSync } from "node:fs";
import { printable, quoted } from "../../encoding/text.ts";
import { hasCode, KaonError, within } from "../../errors.ts";
import type { PrivateKey } from "../../keyset/private-keyset.ts";
import type { PublicKeyset } from "../../keyset/public-keyset.ts";
import { describeKey } from "../../keyset/rules.ts";
import { shellPath } from "../../node/audit/shell.ts";
import { rewriteFile } from "../../node/io/update-file.ts";
import type { NamedKey } from "../../node/keys/key-source.ts";
import { decryptionKeysOf } from "../../node/keys/private-keys.ts";
import { Pins } from "../../node/secrets/pins.ts";
import { SecretsDocument, type SecretsOptions } from "../../secrets/document.ts";
import { MAX_DOCUMENT_SIZE, readLayout } from "../../secrets/layout.ts";
import { listNames } from "../../secrets/names.ts";
import type { Cli } from "../cli.ts";
import { isStandardStream } from "../files.ts";

export interface DocumentFlags {
  key?: string[] | string | undefined;
  pin?: string | undefined;
  "allow-rollback"?: boolean | undefined;
}

function parseState(word: string): string {
  const state = word.replace(/[\s:]/g, "").toLowerCase();
  if (/^[0-9a-f]{64}$/.test(state)) return state;
  throw new KaonError("USAGE", `${quoted(word)} is not a state; \`kaon secrets members list\` shows its 64 hex digits`);
}

/** Says which file an error is about. */
export async function inFile<T>(path: string, work: () => T | Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    if (!(error instanceof KaonError) || error.code === "IO") throw error;
    throw within(printable(path), error);
  }
}

/** The secrets document that a command names. Every way of reading it goes through the pin. */
export class SecretsFile {
  readonly path: string;
  /** What -k names. */
  readonly keys: NamedKey[];
  readonly #cli: Cli;
  readonly #state: string | undefined;
  readonly #options: Omit<SecretsOptions, "pin">;
  readonly #said = new Set<string>();

  private constructor(cli: Cli, path: string, keys: NamedKey[], flags: DocumentFlags) {
    this.path = path;
    this.keys = keys;
    this.#cli = cli;
    this.#state = flags.pin === undefined ? undefined : parseState(flags.pin);
    this.#options = {
      ...cli.common,
      keys: decryptionKeysOf(cli.keys.context, keys),
      allowRollback: flags["allow-rollback"],
    };
  }

  static async named(cli: Cli, path: string, flags: DocumentFlags = {}): Promise<SecretsFile> {
    return new SecretsFile(cli, path, await cli.keys.resolve([flags.key ?? []].flat()), flags);
  }

  /** From here on the document opens only with a key that takes no question: `signer`, or one that is unlocked already. */
  useKeysAtHand(signer: PrivateKey | undefined): void {
    const { context } = this.#cli.keys;
    const refuse = () => Promise.reject(new KaonError("PASSPHRASE_REQUIRED", "the key is locked"));
    const unlock: typeof context.unlock = this.#cli.keyPassphrase.isGiven ? context.unlock : (_, use) => use(refuse);
    const others = decryptionKeysOf(Object.create(context, { unlock: { value: unlock } }), []);
    this.#options.keys = async function* (recipients) {
      if (signer) yield signer;
      yield* await others(recipients);
    };
  }

  get pins(): Pins {
    const isFile = !isStandardStream(this.path) && statSync(this.path, { throwIfNoEntry: false })?.isFile();
    return new Pins(this.#cli.keyring.store, isFile && !/^\/dev\/(stdin|fd\/)/.test(this.path) ? this.path : undefined);
  }

  async read(): Promise<SecretsDocument> {
    return this.#open(await this.#bytes());
  }

  /** Without regard to what is remembered, and without remembering anything. */
  async readAfresh(): Promise<SecretsDocument> {
    const bytes = await this.#bytes();
    return inFile(this.path, () => SecretsDocument.parse(bytes, { ...this.#options, pin: this.#state ?? null }));
  }

  /** `change` may run more than once, each time on a fresh copy, so it must do nothing but change the document. */
  async update<T>(
    change: (document: SecretsDocument) => Promise<T>,
    { repairing = false } = {},
  ): Promise<{ document: SecretsDocument; result: T }> {
    this.#checkExists();
    const done = await rewriteFile(this.path, MAX_DOCUMENT_SIZE, async (bytes) => {
      const document = await this.#open(bytes, repairing);
      const result = await change(document);
      return { document, result, text: document.toString() };
    });
    await this.remember(done.document);
    return done;
  }

  /** A keyring that cannot be written, as in a container, must not lock anyone out. */
  async remember(document: SecretsDocument, options?: { replace: boolean }): Promise<void> {
    try {
      await this.pins.remember(document.pin, options);
    } catch (error) {
      if (!hasCode(error, "IO")) throw error;
      this.#say("warn", `the document's key cannot be remembered, so use --pin: ${(error as Error).message}`);
    }
  }

  /** What a person should know of the members, before a value is stored or the key is shared. */
  checkMembers(members: readonly PublicKeyset[]): void {
    for (const member of members) {
      const who = `the member ${describeKey(member)}`;
      if (member.status === "expired" || member.status === "retired") {
        this.#say("warn", `${who} is ${member.status}, but can still read; see \`kaon secrets rotate --help\``);
      }
      if (!member.scheme.kem.postQuantum) this.#say("warn", `${who} is not post-quantum, so neither is the document`);
    }
  }

  #checkExists(): void {
    if (isStandardStream(this.path) || existsSync(this.path)) return;
    const next = "the document is the first argument, and `kaon secrets init` makes one";
    throw new KaonError("IO", `cannot find ${printable(this.path)}; ${next}`);
  }

  #bytes(): Promise<Uint8Array> {
    this.#checkExists();
    return this.#cli.files.readSmall(this.path, "the secrets document");
  }

  async #open(bytes: Uint8Array, repairing = false): Promise<SecretsDocument> {
    const { document, known } = await inFile(this.path, async () => {
      const layout = await readLayout(bytes, { allowMarkers: repairing });
      const known = this.pins.recall(layout.header.id);
      const parse = (pin: SecretsOptions["pin"]) => SecretsDocument.fromLayout(layout, { ...this.#options, pin });
      const document = await parse(known ?? this.#state ?? null);
      if (known && this.#state) await parse(this.#state);
      return { document, known };
    });
    if (known) this.#followChanges(document, known.states.length);
    else if (!this.#state) {
      const members = (await document.members()).map(describeKey).join(", ");
      this.#say("note", `First use of ${this.path}: remembering its key. Its members are ${members}.`);
    }
    if (document.pin.states.at(-1) !== document.state) {
      this.#say(
        "warn",
        `${this.path} lacks a change of members that you have seen, so more than its members may read it`,
      );
    }
    await this.remember(document);
    const { leftovers } = document;
    if (leftovers.length > 0 && !repairing) {
      const fault = `a merge brought back old lines of ${listNames(leftovers)}, which are ignored`;
      this.#say("warn", `${fault}; \`kaon secrets repair ${shellPath(this.path)}\` removes them`);
    }
    return document;
  }

  #followChanges(document: SecretsDocument, seen: number): void {
    for (const { signer, joined, left, key } of document.changesAfter(seen)) {
      const deeds = [
        ...joined.map((keyset) => `added ${describeKey(keyset)}`),
        ...left.map((keyset) => `removed ${describeKey(keyset)}`),
        ...(key ? ["made a new key"] : []),
      ];
      if (deeds.length > 0) this.#say("note", `${this.path}: ${describeKey(signer)} ${deeds.join(", ")}.`);
    }
  }

  #say(how: "note" | "warn", line: string): void {
    if (!this.#said.has(line)) this.#cli.terminal[how](line);
    this.#said.add(line);
  }
}
