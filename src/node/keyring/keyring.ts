import { resolve } from "node:path";
import type { Passphrase } from "../../envelope/passphrase.ts";
import { KaonError } from "../../errors.ts";
import type { KeyProvider } from "../../keyset/held.ts";
import type { ExportOptions, PrivateKeyset } from "../../keyset/private-keyset.ts";
import type { PublicKeyset } from "../../keyset/public-keyset.ts";
import { rotateKeyset } from "../../keyset/update.ts";
import type { Registry } from "../../schemes/registry.ts";
import { type Standing, TRUST_LEVELS, type Trust, type TrustStore } from "../../trust/trust.ts";
import { defaultHome } from "../config/folders.ts";
import { Pkcs11 } from "../tokens/pkcs11.ts";
import { entryOf, type KeyEntry } from "./entry.ts";
import { KeysetFiles, type Merged } from "./keyset-files.ts";
import { asHexName, matcherFor } from "./match.ts";
import { type DamageListener, Store } from "./store.ts";
import { type Summary, summarize, summarizeAll } from "./summary.ts";
import { claimOf, readTrust, writeSuccessor, writeTrust } from "./trust.ts";

export type { KeyEntry };

export interface KeyringOptions extends DamageListener {
  /** By default KAON_HOME, or else the platform's data folder. */
  home?: string | undefined;
  registry?: Registry | undefined;
  /** For keys on tokens; by default a `Pkcs11` that takes its module and its PIN from the environment. */
  providers?: readonly KeyProvider[] | undefined;
}

/**
 * The keys that the `kaon` command uses. Every change is atomic, flushed, and made under a lock.
 *
 * @example
 * const keyring = new Keyring();
 * const [bob] = await keyring.find("bob@example.org");
 */
export class Keyring implements TrustStore {
  readonly home: string;
  readonly #store: Store;
  readonly #keysets: KeysetFiles;

  constructor(options: KeyringOptions = {}) {
    this.home = resolve(options.home ?? defaultHome());
    this.#store = new Store(this.home, options);
    this.#keysets = new KeysetFiles(this.#store, {
      registry: options.registry,
      providers: options.providers ?? [new Pkcs11()],
    });
  }

  async list(): Promise<KeyEntry[]> {
    await this.#store.checkIsFolder();
    const entries = this.#entries((await this.#summaries()).summaries);
    for (const orphan of this.own().filter((fingerprint) => !this.#store.has("public", fingerprint))) {
      this.#store.report(`${this.#store.path("private", orphan)} has lost its public keyset; import it to repair that`);
    }
    return entries;
  }

  /** Every keyset that a fingerprint, an id, an email or a name matches. A name is only a claim: mind duplicates. */
  async find(word: string): Promise<KeyEntry[]> {
    const hex = asHexName(word);
    if (!hex) return this.#findByName(word);
    const candidates = hex.length === 64 ? [hex] : this.#store.fingerprints("public");
    const fingerprints = candidates.filter((fingerprint) => fingerprint.startsWith(hex));
    const keysets = await Promise.all(fingerprints.map((fingerprint) => this.#keysets.getOrSkip(fingerprint)));
    return keysets.flatMap((keyset) => (keyset ? this.describe(keyset) : []));
  }

  /** The entry that a keyset has, or would have. */
  describe(keyset: PublicKeyset): KeyEntry {
    const { fingerprint } = keyset;
    return entryOf(summarize(keyset), readTrust(this.#store, fingerprint), this.#store.has("private", fingerprint));
  }

  /** Throws if its file is damaged, because that file may have held a revocation. */
  get(fingerprint: string): Promise<PublicKeyset | undefined> {
    return this.#keysets.get(fingerprint);
  }

  /** `get`, by a fingerprint or an id. */
  async keyset(hex: string): Promise<PublicKeyset | undefined> {
    if (hex.length === 64) return this.get(hex);
    const [entry, rival] = await this.find(hex);
    return entry && !rival ? this.get(entry.fingerprint) : undefined;
  }

  standing(keyset: PublicKeyset): Standing {
    return { trust: this.describe(keyset).trust };
  }

  /** The fingerprints of the private keysets. */
  own(): string[] {
    return this.#store.fingerprints("private");
  }

  /** The private keyset, with every statement that the keyring has for it. */
  unlock(fingerprint: string, passphrase?: Passphrase): Promise<PrivateKeyset> {
    return this.#keysets.unlock(fingerprint, passphrase);
  }

  /** Adds a public keyset, or merges it into the copy that is there, and returns the result. */
  async add(keyset: PublicKeyset): Promise<PublicKeyset> {
    const [merged] = await this.addAll([keyset]);
    return (merged as Merged).after;
  }

  /** @internal */
  addAll(keysets: readonly PublicKeyset[]): Promise<Merged[]> {
    return this.#store.change(() => this.#keysets.merge(keysets));
  }

  /**
   * Stores a private keyset, in place of any earlier copy, along with a revocation certificate for it. It counts as
   * verified. Set `imported` for one that may be somebody else's: that keeps the trust that it had.
   */
  async addPrivate(keyset: PrivateKeyset, options: ExportOptions & { imported?: boolean }): Promise<PublicKeyset> {
    const { fingerprint } = keyset;
    const save = await this.#keysets.preparePrivate(keyset, options);
    return this.#store.change(async () => {
      if (options.imported && !this.#store.has("private", fingerprint)) {
        const { trust } = this.describe(
          (await this.#keysets.getOrSkip(fingerprint))?.merge(keyset.public) ?? keyset.public,
        );
        await writeTrust(this.#store, fingerprint, { ...readTrust(this.#store, fingerprint), trust });
      }
      return save();
    });
  }

  /** Retires `old` in favour of `next`, confirms that, and moves the default. `options` are for storing `next`. */
  async rotate(old: PrivateKeyset, next: PrivateKeyset, options: ExportOptions): Promise<PublicKeyset> {
    const rotated = await rotateKeyset(old, next);
    const saveNext = await this.#keysets.preparePrivate(rotated.next, options);
    return this.#store.change(async () => {
      if ((await this.get(old.fingerprint))?.links("successor").length) {
        throw new KaonError("REVOKED", `key ${old.id} was replaced meanwhile`, {
          reason: "rotated_meanwhile",
          details: { fingerprint: old.fingerprint },
        });
      }
      // The old key is retired last, so that a kill leaves a key that works and a rotation that can be run again.
      const stored = await saveNext();
      await writeSuccessor(this.#store, old.fingerprint, next.fingerprint);
      if (this.defaultKey() === old.fingerprint) await this.#writeDefault(next.fingerprint);
      await this.#keysets.merge([rotated.old.public]);
      return stored;
    });
  }

  /** Removes a keyset for good, private part included. Its revocation certificate stays. */
  remove(fingerprint: string): Promise<void> {
    return this.#store.change(async () => {
      if (this.defaultKey() === fingerprint) await this.#store.remove(this.#store.defaultKeyPath);
      for (const shelf of ["private", "public", "trust"] as const) {
        await this.#store.remove(this.#store.path(shelf, fingerprint));
      }
    });
  }

  /** "verified" vouches for the keyset's present name and email, and confirms the rotations that lead to it. */
  async setTrust(fingerprint: string, trust: Trust): Promise<void> {
    if (!TRUST_LEVELS.includes(trust)) throw new KaonError("USAGE", `trust must be one of ${TRUST_LEVELS.join(", ")}`);
    await this.#store.change(async () => {
      const keyset = await this.get(fingerprint);
      if (!keyset) throw new KaonError("NO_KEY", `${fingerprint} is not in the keyring; import it first`);
      const successor = readTrust(this.#store, fingerprint)?.successor;
      await writeTrust(this.#store, fingerprint, { trust, claim: claimOf(keyset.identity), successor });
      for (const earlier of keyset.links("predecessor")) {
        if (!(await this.#keysets.getOrSkip(earlier))?.isRotatedTo(keyset)) continue;
        await writeSuccessor(this.#store, earlier, trust === "verified" ? fingerprint : undefined);
      }
    });
  }

  /** The keyset that replaced this one, if the two name each other and the user has confirmed it. */
  async confirmedSuccessor(fingerprint: string): Promise<PublicKeyset | undefined> {
    const confirmed = readTrust(this.#store, fingerprint)?.successor;
    const old = confirmed ? await this.#keysets.getOrSkip(fingerprint) : undefined;
    const next = confirmed && old?.successor === confirmed ? await this.#keysets.getOrSkip(confirmed) : undefined;
    return next && old?.isRotatedTo(next) ? next : undefined;
  }

  /** The fingerprint that `setDefaultKey` chose. */
  defaultKey(): string | undefined {
    const path = this.#store.defaultKeyPath;
    const written = this.#store.read(path)?.toString().trim();
    if (written === undefined || this.own().includes(written)) return written;
    this.#store.report(`${path} names none of your keys, so it is ignored`, {
      reason: "default_key_ignored",
      details: { path },
    });
    return undefined;
  }

  setDefaultKey(fingerprint: string): Promise<void> {
    return this.#store.change(() => this.#writeDefault(fingerprint));
  }

  /** @internal */
  get store(): Store {
    return this.#store;
  }

  async #writeDefault(fingerprint: string): Promise<void> {
    if (!this.#store.has("private", fingerprint)) {
      throw new KaonError("NO_KEY", "the default key must be one of your private keysets", {
        reason: "default_key_not_own",
        details: { fingerprint },
      });
    }
    await this.#store.write(this.#store.defaultKeyPath, `${fingerprint}\n`);
  }

  async #findByName(word: string): Promise<KeyEntry[]> {
    const { summaries, damaged } = await this.#summaries();
    // This throws: damage to the real key must not leave its name to an impostor.
    for (const { fingerprint } of damaged.filter(matcherFor(word))) await this.get(fingerprint);
    return this.#entries(summaries.filter(matcherFor(word)));
  }

  #summaries(): ReturnType<typeof summarizeAll> {
    return summarizeAll(this.#store, (fingerprint) => this.#keysets.getOrSkip(fingerprint));
  }

  #entries(summaries: readonly Summary[]): KeyEntry[] {
    const own = new Set(this.own());
    const judged = new Set(this.#store.fingerprints("trust"));
    return summaries.map((summary) => {
      const record = judged.has(summary.fingerprint) ? readTrust(this.#store, summary.fingerprint) : undefined;
      return entryOf(summary, record, own.has(summary.fingerprint));
    });
  }
}
