import { existsSync, statSync } from "node:fs";
import { printable } from "../../encoding/text.ts";
import { type ErrorFacts, hasCode, KaonError, warning, within } from "../../errors.ts";
import { type PrivateKey, PrivateKeyset } from "../../keyset/private-keyset.ts";
import type { PublicKeyset } from "../../keyset/public-keyset.ts";
import { describeKey } from "../../keyset/rules.ts";
import { SecretsDocument, type SecretsOptions } from "../../secrets/document.ts";
import { MAX_DOCUMENT_SIZE, readLayout } from "../../secrets/layout.ts";
import { listNames } from "../../secrets/names.ts";
import type { ValueOptions } from "../../secrets/opener.ts";
import { isPin, type SecretsPin } from "../../secrets/pin.ts";
import type { PlainValues } from "../../secrets/plain/entries.ts";
import type { FileChange } from "../io/lock.ts";
import { rewriteFile } from "../io/update-file.ts";
import type { NamedKey } from "../keys/key-source.ts";
import type { Keys } from "../keys/keys.ts";
import { decryptionKeysOf } from "../keys/private-keys.ts";
import { Pins } from "./pins.ts";

export interface SecretsFileOptions {
  /** Those that open it, in place of the user's own. */
  keys: NamedKey[];
  pin?: SecretsPin | string | undefined;
  allowRollback?: boolean | undefined;
  signal?: AbortSignal | undefined;
}

/** Which values are read, and whose signature each must have. */
export interface Selection extends ValueOptions {
  only?: readonly string[] | undefined;
  except?: readonly string[] | undefined;
}

function checkedPin(pin: SecretsPin | string): SecretsPin | string {
  if (isPin(pin)) return pin;
  const word = typeof pin === "string" ? pin : "";
  const state = word.replace(/[\s:]/g, "").toLowerCase();
  if (/^[0-9a-f]{64}$/.test(state)) return state;
  // Not repeated: it may be a token's PIN.
  throw new KaonError("USAGE", "that pin is not a state, which has 64 hex digits", { reason: "not_a_state" });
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

/** A secrets document in a file, as its user knows it. Every way of reading it goes through the pin. */
export class SecretsFile {
  /** `-` is the standard input, where the host reads that. */
  readonly path: string;
  readonly keys: NamedKey[];
  readonly #user: Keys;
  readonly #state: SecretsPin | string | undefined;
  readonly #options: Omit<SecretsOptions, "pin">;
  readonly #said = new Set<string>();

  constructor(user: Keys, path: string, { keys, pin, allowRollback, signal }: SecretsFileOptions) {
    this.path = path;
    this.keys = keys;
    this.#user = user;
    this.#state = pin === undefined ? undefined : checkedPin(pin);
    const { wording } = user.context;
    this.#options = { ...user.options, wording, keys: decryptionKeysOf(user.context, keys), allowRollback, signal };
  }

  /** From here on the document opens only with a key that takes no question: `signer`, or one that is unlocked already. */
  useKeysAtHand(signer: PrivateKey | undefined, hasPassphrase: boolean): void {
    const { context } = this.#user;
    const refuse = () => Promise.reject(new KaonError("PASSPHRASE_REQUIRED", "the key is locked"));
    const unlock: typeof context.unlock = async (what, use) => {
      const opened = await (hasPassphrase ? context.unlock(what, use) : use(refuse));
      // A token would ask for its PIN, or count a wrong one that nobody hears of.
      return [opened].flat().some((key) => key instanceof PrivateKeyset && key.heldAt) ? refuse() : opened;
    };
    const others = decryptionKeysOf(Object.create(context, { unlock: { value: unlock } }), []);
    this.#options.keys = async function* (recipients) {
      if (signer) yield signer;
      yield* await others(recipients);
    };
  }

  get pins(): Pins {
    const isFile = this.path !== "-" && statSync(this.path, { throwIfNoEntry: false })?.isFile();
    return new Pins(
      this.#user.keyring.store,
      isFile && !/^\/dev\/(stdin|fd\/)/.test(this.path) ? this.path : undefined,
    );
  }

  async read(): Promise<SecretsDocument> {
    return this.#open(await this.#bytes());
  }

  /** Without regard to what is remembered, and without remembering anything. `copy` is read in the file's place. */
  async readAfresh(copy?: { name: string; bytes: Uint8Array }): Promise<SecretsDocument> {
    const { name, bytes } = copy ?? { name: this.path, bytes: await this.#bytes() };
    const pin = copy ? null : (this.#state ?? null);
    return inFile(name, () => SecretsDocument.parse(bytes, { ...this.#options, pin }));
  }

  async readValues({ only, except, ...rules }: Selection): Promise<PlainValues> {
    const document = await this.read();
    const names = [...new Set(only ?? document.names)].filter((name) => !except?.includes(name));
    return (await this.decrypt(document, names, rules)).values;
  }

  /** Decrypts all of the values or none, and says which were signed. */
  async decrypt(
    document: SecretsDocument,
    names: readonly string[],
    rules?: ValueOptions,
  ): Promise<{ values: PlainValues; signed: Set<string> }> {
    document.checkUsable(names);
    const values: PlainValues = new Map();
    const signed = new Set<string>();
    const warned = new Map<string, string[]>();
    for (const name of names) {
      const { data, signer, warnings } = await document.get(name, rules);
      values.set(name, data);
      if (signer) signed.add(name);
      for (const warning of warnings) warned.set(warning, [...(warned.get(warning) ?? []), name]);
    }
    for (const [warning, about] of warned) this.#say("warn", `${listNames(about)}: ${warning}`);
    return { values, signed };
  }

  /**
   * `change` may run more than once, each time on a fresh copy, so it must do nothing but change the document. The
   * files `alongside` are written with it, all or none.
   */
  async update<T>(
    change: (document: SecretsDocument) => Promise<T>,
    { repairing = false, alongside = [] as FileChange[] } = {},
  ): Promise<{ document: SecretsDocument; result: T }> {
    this.#checkExists();
    const rewrite = async (bytes: Uint8Array) => {
      const document = await this.#open(bytes, repairing);
      const result = await change(document);
      return { document, result, text: document.toString() };
    };
    const done = await rewriteFile(this.path, MAX_DOCUMENT_SIZE, rewrite, alongside);
    await this.remember(done.document);
    return done;
  }

  /** A keyring that cannot be written, as in a container, must not lock anyone out. */
  async remember(document: SecretsDocument, options?: { replace: boolean }): Promise<void> {
    try {
      await this.pins.remember(document.pin, options);
    } catch (error) {
      if (!hasCode(error, "IO")) throw error;
      // With a pin, the caller has done what the warning would ask.
      if (this.#state) return;
      this.#say("warn", `the document's key cannot be remembered: ${(error as Error).message}`, {
        reason: "pin_not_kept",
      });
    }
  }

  /** What a person should know of the members, before a value is stored or the key is shared. */
  checkMembers(members: readonly PublicKeyset[]): void {
    for (const member of members) {
      const who = `the member ${describeKey(member)}`;
      if (member.status === "expired" || member.status === "retired") {
        this.#say("warn", `${who} is ${member.status}, but can still read`, { reason: "inactive_member" });
      }
      if (!member.scheme.kem.postQuantum) this.#say("warn", `${who} is not post-quantum, so neither is the document`);
    }
  }

  #checkExists(): void {
    if (this.path === "-" || existsSync(this.path)) return;
    throw new KaonError("IO", `cannot find ${printable(this.path)}`, {
      reason: "no_document",
      details: { path: this.path },
    });
  }

  #bytes(): Promise<Uint8Array> {
    this.#checkExists();
    return this.#user.context.readFile(this.path, "the secrets document");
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
      this.#say("warn", fault, { reason: "merge_leftovers", details: { path: this.path } });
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

  #say(how: "note" | "warn", line: string, facts?: ErrorFacts): void {
    const { context } = this.#user;
    if (!this.#said.has(line)) context[how](facts ? warning(context, line, facts) : line);
    this.#said.add(line);
  }
}
