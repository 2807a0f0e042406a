import { EMPTY } from "../encoding/bytes.ts";
import { looseText, printable } from "../encoding/text.ts";
import { hasCode, KaonError, within } from "../errors.ts";
import type { PrivateKeyset } from "../keyset/private-keyset.ts";
import type { PublicKeyset } from "../keyset/public-keyset.ts";

/** Runs `use`, which asks for a passphrase only if it needs one. It may run it again after a wrong one. */
export type Unlock = <T>(use: (passphrase: () => Promise<string>) => Promise<T>) => Promise<T>;

/** What a key offers to a format. A key that is not of the format's kind offers nothing. */
export type KeyParser<T> = (key: ForeignKey) => Promise<T[]>;

export interface KeyOrigin {
  name: string;
  /** Absent for a key that is no file. */
  bytes?: Uint8Array;
  unlock: Unlock;
  /** The keysets that it holds, such as SSH keys, without unlocking it where that can be done. */
  publicKeysets(): Promise<PublicKeyset[]>;
  privateKeysets(): Promise<PrivateKeyset[]>;
}

/** A key that the user named, of any tool. However many files it is tried on, it is parsed and unlocked once. */
export class ForeignKey {
  readonly origin: KeyOrigin;
  readonly #parsed = new Map<KeyParser<unknown>, Promise<unknown[]>>();

  constructor(origin: KeyOrigin) {
    this.origin = origin;
  }

  get bytes(): Uint8Array {
    return this.origin.bytes ?? EMPTY;
  }

  get text(): string {
    return looseText(this.bytes);
  }

  as<T>(parse: KeyParser<T>): Promise<T[]> {
    if (!this.#parsed.has(parse)) this.#parsed.set(parse, this.#blaming(parse));
    return this.#parsed.get(parse) as Promise<T[]>;
  }

  async #blaming<T>(parse: KeyParser<T>): Promise<T[]> {
    try {
      return await parse(this);
    } catch (error) {
      // Whoever asks for a passphrase has said what it is for.
      throw hasCode(error, "PASSPHRASE_REQUIRED") ? error : within(printable(this.origin.name), error);
    }
  }
}

interface Search {
  /** For the error: the kind of file, and of key. */
  file: string;
  key: string;
  /** Whether the file may be for this keyset. One that it is not for stays locked. */
  fits?(keyset: PublicKeyset): boolean;
}

async function mayOpen(key: ForeignKey, { fits = () => false }: Search): Promise<boolean> {
  const keysets = await key.as(publicKeysets);
  return keysets.length === 0 || keysets.some(fits);
}

/** The first thing that a key opens. A key that stays locked does not stop the others, but is the reason if none fits. */
export async function withFirstKey<K, T>(
  keys: readonly ForeignKey[],
  parse: KeyParser<K>,
  attempt: (key: K) => Promise<T | undefined>,
  search: Search,
): Promise<T> {
  let lockedOut: unknown;
  for (const key of keys) {
    let candidates: K[] = [];
    try {
      if (await mayOpen(key, search)) candidates = await key.as(parse);
    } catch (error) {
      if (!hasCode(error, "WRONG_PASSPHRASE", "PASSPHRASE_REQUIRED")) throw error;
      lockedOut ??= error;
    }
    for (const candidate of candidates) {
      const result = await attempt(candidate);
      if (result !== undefined) return result;
    }
  }
  throw (
    lockedOut ??
    new KaonError("NO_KEY", `no key opens this ${search.file}`, {
      reason: "no_foreign_key",
      details: { key: search.key },
    })
  );
}

export const publicKeysets: KeyParser<PublicKeyset> = (key) => key.origin.publicKeysets();
export const privateKeysets: KeyParser<PrivateKeyset> = (key) => key.origin.privateKeysets();
