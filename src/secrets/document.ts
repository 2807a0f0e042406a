import { checkArguments } from "../arguments.ts";
import { toBytes } from "../encoding/bytes.ts";
import { nearest, quoted } from "../encoding/text.ts";
import { giveWay } from "../encoding/turns.ts";
import { checkLimit, checkNotAborted, KaonError, within } from "../errors.ts";
import type { HasPublic, KeysetLookup } from "../keyset/lookup.ts";
import { checkOptions } from "../keyset/options.ts";
import { checkPolicy } from "../keyset/policy.ts";
import type { PrivateKey } from "../keyset/private-keyset.ts";
import type { PublicKeyset } from "../keyset/public-keyset.ts";
import { type CommonOptions, describeKey } from "../keyset/rules.ts";
import { registry as builtIn } from "../schemes/registry.ts";
import { outrightRefusal } from "../trust/trust.ts";
import type { MemberKeys } from "./document-key.ts";
import { checkMemberList, type History, readHistory } from "./history.ts";
import {
  type Header,
  headerLinesOf,
  type Layout,
  type Line,
  MAX_DOCUMENT_SIZE,
  readLayout,
  valueLine,
  writeLayout,
} from "./layout.ts";
import { firstHeader, type MemberChange, type MemberOptions, nextHeader } from "./membership.ts";
import { checkName, listNames } from "./names.ts";
import { Opener, type OpenerOptions, type SecretValue, type ValueOptions } from "./opener.ts";
import { checkHistory, pinOf, type SecretsPin, type TrustOptions } from "./pin.ts";
import { MAX_VALUE_SIZE, type StoredValue, sealValue, valueContext } from "./value.ts";
import { ValueLines } from "./value-lines.ts";

export interface SecretsOptions extends TrustOptions {
  /** A member's private keys, for reading and for changing members. None is touched before it is needed. */
  keys?: MemberKeys | undefined;
}

/**
 * "stale" is under a key from before a removal; "unusable" is damaged, or was changed on both sides of a merge.
 * Both need attention before the value can be read.
 */
export type ValueStatus = "ok" | "stale" | "unusable";

/**
 * Named values, each on one line of a YAML file, that anyone can set and only the members can read. Its methods
 * change it in memory, wholly or not at all; wait for each before calling the next, then save `toString()`. Each
 * takes a `signal`, and the one given to `create` or `parse` stops them all.
 *
 * @example
 * const made = await SecretsDocument.create({ members: [alice.public, bob.public] });
 * await made.set("API_TOKEN", "hunter2", { signWith: alice });
 *
 * const secrets = await SecretsDocument.parse(made.toString(), { pin: made.pin, keys: [bob] });
 * const { data } = await secrets.get("API_TOKEN", { from: [alice.public] });
 */
export class SecretsDocument {
  readonly #options: OpenerOptions;
  #layout: Omit<Layout, "lines">;
  #history: History;
  #values: ValueLines;
  #opener: Opener;
  /** The pin, where it is ahead of this copy. */
  #laterPin: SecretsPin | undefined;

  private constructor(layout: Layout, history: History, values: ValueLines, options: OpenerOptions) {
    this.#layout = layout;
    this.#history = history;
    this.#values = values;
    this.#options = options;
    this.#opener = new Opener(layout.header, history, options);
  }

  /** An empty document with a new key. It needs no private key. */
  static async create(
    options: { members: readonly HasPublic[] } & MemberOptions &
      CommonOptions &
      Pick<SecretsOptions, "keys" | "keysets" | "trust">,
  ): Promise<SecretsDocument> {
    checkArguments({ options });
    checkOptions(options, "secrets");
    const { registry = builtIn, policy, now, signal, keys, keysets, trust } = options ?? {};
    const header = await firstHeader(options?.members, options);
    const history = await readHistory(header, registry, signal);
    const layout = { ...layoutOf(header, history), lines: [], lineEnd: "\n", indent: "  " };
    const kept = { registry, policy, now, signal, keys, keysets, trust };
    return new SecretsDocument(layout, history, await ValueLines.read([], registry), kept);
  }

  /** Reads a document, and throws unless members signed every change since `pin`. Keep the new `pin` for next time. */
  static async parse(input: Uint8Array | string, options: SecretsOptions): Promise<SecretsDocument> {
    checkArguments({ options });
    const layout = await readLayout(typeof input === "string" ? input : toBytes(input), { signal: options?.signal });
    return SecretsDocument.fromLayout(layout, options);
  }

  /** @internal */
  static async fromLayout(layout: Layout, options: SecretsOptions): Promise<SecretsDocument> {
    checkOptions(options ?? {}, "secrets");
    const registry = options?.registry ?? builtIn;
    const history = await readHistory(layout.header, registry, options?.signal);
    const behind = await checkHistory(history, { ...options });
    checkMemberList(layout.header.members, history);
    const values = await ValueLines.read(layout.lines, registry, options.signal);
    const document = new SecretsDocument(layout, history, values, { ...options, registry });
    if (behind) document.#laterPin = options.pin as SecretsPin;
    return document;
  }

  /** 64 hex digits that never change. */
  get id(): string {
    return this.#layout.header.id;
  }

  /** 64 hex digits that stand for the members and the key, and for how they came about. */
  get state(): string {
    return this.#history.latest.state;
  }

  /** What to give `parse` next time. It never moves back. */
  get pin(): SecretsPin {
    return this.#laterPin ?? pinOf(this.#history);
  }

  /** The keyset that values are encrypted to. */
  get key(): PublicKeyset {
    return this.#history.latest.documentKey;
  }

  /** Sorted. */
  get names(): string[] {
    return this.#values.names();
  }

  /** With whatever your own `keysets` add to them. */
  async members(): Promise<PublicKeyset[]> {
    return Promise.all(
      [...this.#history.members.values()].map(async (own) => (await this.#opener.copyOf(own.fingerprint)) ?? own),
    );
  }

  /** Needs no key. Undefined if there is no such value. */
  status(name: string): ValueStatus | undefined {
    if (!this.#values.has(name)) return undefined;
    const keyId = this.#values.soleValue(name, this.key.id)?.keyId;
    if (keyId === this.key.id) return "ok";
    return this.#history.changes.some(({ documentKey }) => documentKey.id === keyId) ? "stale" : "unusable";
  }

  /** Needs no private key, unless to sign, and changes one line. A string is stored as UTF-8. */
  async set(
    name: string,
    value: Uint8Array | string,
    options?: { signWith?: PrivateKey | undefined; cipher?: string | undefined; signal?: AbortSignal | undefined },
  ): Promise<void> {
    checkOptions(options ?? {}, "value");
    const { signWith, cipher, signal = this.#options.signal } = options ?? {};
    await this.#giveWay(signal);
    checkName(name);
    const data = toBytes(value);
    checkLimit(`the size of ${listNames([name])}`, data.length, MAX_VALUE_SIZE);
    await this.#checkWritable();
    const sealing = { ...this.#options, signWith, cipher, signal, context: valueContext(this.id, name) };
    const packet = await sealValue(data, this.#values.versionsOf(name), this.key, sealing);
    await this.#giveWay(signal);
    await this.#values.put(name, valueLine(name, packet));
  }

  /** Needs no key. A comment takes the line's place, so that a merge cannot bring the value back. */
  unset(name: string): void {
    this.#checkExists(name);
    this.#values.remove(name);
  }

  /** Decrypts a value. `from` demands a signature by one of those keysets. */
  async get(name: string, options?: ValueOptions & { signal?: AbortSignal | undefined }): Promise<SecretValue> {
    checkOptions(options ?? {}, "value");
    await this.#giveWay(options?.signal);
    this.checkUsable([name]);
    const value = await this.#opener.read(name, this.#valueOf(name), options ?? {});
    await this.#giveWay(options?.signal);
    return value;
  }

  /** Adds and removes members in one step, which the member whose key opens the document signs. */
  async changeMembers(change: MemberChange): Promise<void> {
    checkArguments({ options: change });
    if (!change || ![change.add, change.remove].every((list) => list === undefined || Array.isArray(list))) {
      throw new KaonError("USAGE", "give the change as { add, remove }, each a list of keysets");
    }
    const { signal = this.#options.signal } = change;
    await this.#giveWay(signal);
    if (this.#laterPin) {
      throw new KaonError("DISTRUSTED", "you have seen a later change of members than this copy has; merge that first");
    }
    const now = { header: this.#layout.header, history: this.#history, present: await this.members() };
    const next = await nextHeader(now, () => this.#opener.unlock(), { ...this.#options, ...change, signal });
    if (!next) return;
    const history = await readHistory(next.header, this.#options.registry, signal);
    if (next.keyset.id !== this.key.id) {
      this.checkUsable(this.names);
      const values = await ValueLines.read(this.#values.lines, this.#options.registry, signal);
      values.tidy(this.key.id);
      for (const name of this.names) {
        await this.#giveWay(signal);
        await values.put(name, await this.#opener.rewrap(name, this.#valueOf(name), next.keyset.public, change.cipher));
      }
      this.#values = values;
    }
    this.#history = history;
    this.#layout = { ...this.#layout, ...layoutOf(next.header, history) };
    this.#opener = new Opener(next.header, history, this.#options);
  }

  /**
   * Clears up after a merge: drops the lines that no longer count, sorts the rest, and moves the stale values in
   * `adopt` to the present key. A removed member can read those, and may have written them.
   */
  async repair(options?: {
    adopt?: readonly string[];
    from?: KeysetLookup | undefined;
    signal?: AbortSignal | undefined;
  }): Promise<void> {
    const { adopt = [], from, signal } = options ?? {};
    if (!Array.isArray(adopt)) throw new KaonError("USAGE", "`adopt` must be a list of names");
    const lines = new Map<string, Line>();
    for (const name of adopt) {
      await this.#giveWay(signal);
      if (this.status(name) !== "stale") {
        this.checkUsable([name]);
        continue;
      }
      await this.#checkWritable();
      await this.#opener.read(name, this.#valueOf(name), { from });
      lines.set(name, await this.#opener.rewrap(name, this.#valueOf(name), this.key));
    }
    await this.#giveWay(signal);
    for (const [name, line] of lines) await this.#values.put(name, line);
    this.#values.tidy(this.key.id);
  }

  /** The file's text. */
  toString(): string {
    return writeLayout({ ...this.#layout, lines: [...this.#values.lines] });
  }

  /** @internal The names that have a line which a merge brought back, and which no longer counts. */
  get leftovers(): string[] {
    return this.#values.leftovers(this.key.id);
  }

  /** @internal Who did what in each change after the first `count`. */
  changesAfter(count: number) {
    return this.#history.changes.slice(count).flatMap(({ signer, ...change }) => (signer ? { signer, ...change } : []));
  }

  /** @internal The values that say they are signed by a key which is compromised or distrusted, and why. Needs no key. */
  async refusedSignatures(): Promise<Map<string, KaonError>> {
    const refused = new Map<string, KaonError>();
    for (const name of this.names) {
      const fingerprint = this.#values.soleValue(name, this.key.id)?.signer;
      const signer = fingerprint && (await this.#opener.copyOf(fingerprint));
      const refusal = signer && (await outrightRefusal(signer, { trust: this.#options.trust }));
      if (refusal) refused.set(name, refusal);
    }
    return refused;
  }

  /** @internal It changes whenever the name is set, but not when its value is encrypted again. */
  versionOf(name: string): string {
    return this.#values.versionsOf(name).join();
  }

  /** @internal The name's lines, in base64. Any writer can copy a version, but not keep these and change the value. */
  messagesOf(name: string): string {
    return this.#values.messagesOf(name).join();
  }

  /** @internal Refuses values that would not fit, judging by the line of `like`, the first of them to be set. */
  checkRoom(values: ReadonlyMap<string, Uint8Array>, like: string): void {
    const { lines } = this.#values;
    const sizeOf = (name: string): number => name.length + ((values.get(name)?.length ?? 0) * 4) / 3;
    const overhead = (lines.find(({ name }) => name === like)?.text.length ?? 0) - sizeOf(like);
    let size = this.#layout.headerLines.join().length;
    for (const { name, text } of lines) if (name === undefined || !values.has(name)) size += text.length;
    for (const name of values.keys()) size += overhead + sizeOf(name);
    if (size <= MAX_DOCUMENT_SIZE) return;
    const fault = `${values.size} more values would take the document to ${Math.ceil(size / 2 ** 20)} MiB`;
    throw new KaonError(
      "LIMIT",
      `${fault}, past the limit of ${MAX_DOCUMENT_SIZE / 2 ** 20} MiB; use several documents`,
    );
  }

  /** @internal The member's key that opens the document. */
  async opener(): Promise<PublicKeyset> {
    return (await this.#opener.unlock()).opener.public;
  }

  /** @internal Throws whatever can be known to be wrong with these values without a key. */
  checkUsable(names: readonly string[]): void {
    for (const name of names) {
      this.#checkExists(name);
      if (this.status(name) !== "unusable") continue;
      const foreign = new KaonError("DAMAGED", "it is not encrypted to this document's key; set it again");
      throw within(listNames([name]), this.#values.faultOf(name, this.key.id) ?? foreign);
    }
    const stale = names.filter((name) => this.status(name) === "stale");
    if (stale.length === 0) return;
    const fault = "set before a change of members, so a removed member can read it, or may have written it";
    throw new KaonError("DAMAGED", `${listNames(stale)}: ${fault}; set it again`, {
      reason: "stale_values",
      details: { names: stale },
    });
  }

  #checkExists(name: string): void {
    checkName(name);
    if (this.#values.has(name)) return;
    const guess = nearest(name, this.names);
    const hint = guess === undefined ? "" : ` (did you mean ${listNames([guess])}?)`;
    throw new KaonError("USAGE", `there is no value named ${quoted(name)}${hint}`, { reason: "no_such_value" });
  }

  /** Whoever can open the document's key can read a new value, so the rules for recipients apply to the members. */
  async #checkWritable(): Promise<void> {
    if (this.pin.key !== this.key.fingerprint) {
      throw new KaonError("DISTRUSTED", "a copy from before the key changed can only be read; merge the newer file");
    }
    for (const member of await this.members()) {
      checkPolicy(this.#options.policy, member.scheme.kem);
      const refusal = await outrightRefusal(member, this.#options);
      if (!refusal) continue;
      throw new KaonError(refusal.code, `${refusal.message}, so nothing new can be stored while it is a member`, {
        reason: "unfit_member",
        details: { id: member.id },
      });
    }
  }

  async #giveWay(signal: AbortSignal | undefined): Promise<void> {
    await giveWay(signal);
    checkNotAborted(this.#options.signal);
  }

  #valueOf(name: string): StoredValue {
    return this.#values.soleValue(name, this.key.id) as StoredValue;
  }
}

function layoutOf(header: Header, { members }: History): Pick<Layout, "header" | "headerLines"> {
  const labels = header.members.map((fingerprint) => describeKey(members.get(fingerprint) as PublicKeyset));
  return { header, headerLines: headerLinesOf(header, labels) };
}
