import { ByteReader } from "../encoding/reader.ts";
import { hasCode, KaonError, within } from "../errors.ts";
import type { KeysetLookup } from "../keyset/lookup.ts";
import type { PublicKeyset } from "../keyset/public-keyset.ts";
import { checkSignerOptions, findSigner } from "../message/signers.ts";
import type { Registry } from "../schemes/registry.ts";
import type { JudgingOptions } from "../trust/trust.ts";
import { type DocumentKey, type MemberKeys, openDocumentKey } from "./document-key.ts";
import type { History } from "./history.ts";
import { type Header, type Line, valueLine } from "./layout.ts";
import { listNames } from "./names.ts";
import { withOwnCopy } from "./pin.ts";
import { readValue, type StoredValue, type Unwrapped, unwrapValue, valueContext, wrapValue } from "./value.ts";

export interface SecretValue {
  data: Uint8Array;
  /** The keyset whose valid signature the value has. Without one, anyone who can write the file may have set it. */
  signer: PublicKeyset | null;
  /** For people: why a signature does not count, or where the value falls short of the policy. */
  warnings: string[];
}

/** Whose signature a value must have, if anyone's. */
export interface ValueOptions {
  /** Demands a signature by one of these keysets. */
  from?: KeysetLookup | undefined;
  /** Demands a valid signature by a member or another known key, even if `from` is undefined. */
  requireSignature?: boolean | undefined;
  /** Releases a value whose signer is revoked or distrusted, with a warning and no `signer`. */
  allowUnverified?: boolean | undefined;
}

export interface OpenerOptions extends JudgingOptions {
  registry: Registry;
  keys?: MemberKeys | undefined;
  keysets?: KeysetLookup | undefined;
}

/** Says which value an error is about. */
function about(name: string): (error: unknown) => never {
  return (error) => {
    throw within(listNames([name]), error);
  };
}

/** Opens the values of a document in one state. Each key is unlocked, and each keyset looked up, only once. */
export class Opener {
  readonly #header: Header;
  readonly #history: History;
  readonly #options: OpenerOptions;
  readonly #unlocked = new Map<string, DocumentKey>();
  readonly #copies = new Map<string, PublicKeyset | undefined>();

  constructor(header: Header, history: History, options: OpenerOptions) {
    this.#header = header;
    this.#history = history;
    this.#options = options;
  }

  /** A keyset, from the caller's copy and the document's together. */
  async copyOf(fingerprint: string): Promise<PublicKeyset | undefined> {
    if (!this.#copies.has(fingerprint)) {
      const stored = this.#history.everyone.get(fingerprint);
      const { keysets, trust } = this.#options;
      const copy = stored ? withOwnCopy(stored, this.#options) : findSigner({ signers: keysets, trust }, fingerprint);
      this.#copies.set(fingerprint, await copy);
    }
    return this.#copies.get(fingerprint);
  }

  /** The document's present key, or an earlier one. */
  async unlock(keyId = this.#history.latest.documentKey.id): Promise<DocumentKey> {
    const known = this.#unlocked.get(keyId);
    if (known) return known;
    const change = this.#history.changes.findLast(({ documentKey }) => documentKey.id === keyId);
    const envelope = change && this.#header.keys.get(change.state);
    if (!envelope) {
      throw change === this.#history.latest
        ? new KaonError("DAMAGED", "the document's encrypted key is missing; restore the file from git")
        : new KaonError("NO_KEY", "the file no longer has that earlier key; set the value again");
    }
    const key = await openDocumentKey(envelope, change, this.#options.keys ?? [], this.#options);
    this.#unlocked.set(keyId, key);
    return key;
  }

  async read(
    name: string,
    value: StoredValue,
    { from, requireSignature, allowUnverified }: ValueOptions,
  ): Promise<SecretValue> {
    checkSignerOptions({ from });
    const { registry, policy, trust, now } = this.#options;
    const signers = (fingerprint: string) => this.copyOf(fingerprint);
    const context = valueContext(this.#header.id, name);
    const options = { registry, policy, trust, now, from, requireSignature, signers, context };
    const unwrapped = await this.#unwrap(name, value);
    const read = (allowUnverified: boolean | undefined) => readValue(unwrapped, { ...options, allowUnverified });
    const { data, info } = await read(allowUnverified)
      .catch((error) => {
        // Anyone who can write the file can set an unsigned value, so refusing one by a stranger would protect nobody.
        if (hasCode(error, "UNKNOWN_SIGNER")) return read(true);
        if (!hasCode(error, "REVOKED", "EXPIRED", "DISTRUSTED") || allowUnverified) throw error;
        throw new KaonError(error.code, error.message, { reason: "value_signer_refused" });
      })
      .catch(about(name));
    const doubts = info.signature?.valid === false ? info.signature.notes : [];
    return {
      data,
      signer: info.signer,
      warnings: [...doubts.map((doubt) => `signed, but ${doubt}`), ...info.warnings],
    };
  }

  /** The value's line under another key. The content packet is kept byte for byte, and with it any signature. */
  async rewrap(name: string, value: StoredValue, key: PublicKeyset, cipher = value.envelope.cipherName): Promise<Line> {
    const { packet } = await this.#unwrap(name, value);
    const options = { ...this.#options, cipher, context: valueContext(this.#header.id, name) };
    return valueLine(name, await wrapValue(ByteReader.of(packet), value.envelope.pairs, key, options));
  }

  async #unwrap(name: string, value: StoredValue): Promise<Unwrapped> {
    const { keyset } = await this.unlock(value.keyId);
    const options = { registry: this.#options.registry, context: valueContext(this.#header.id, name) };
    return unwrapValue(value, keyset, options).catch(about(name));
  }
}
