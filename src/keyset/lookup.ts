import { KaonError } from "../errors.ts";
import type { Awaitable } from "../schemes/algorithm.ts";
import type { PublicKeyset } from "./public-keyset.ts";

/** A public keyset, or anything that has one. */
export type HasPublic = { readonly public: PublicKeyset };

/** Keysets, or a function that finds one by its fingerprint. */
export type KeysetLookup = readonly HasPublic[] | ((fingerprint: string) => Awaitable<HasPublic | undefined>);

/** Each keyset once. Copies are merged, so that a stale one cannot hide a revocation. */
export function distinctKeysets(keysets: Iterable<HasPublic>): PublicKeyset[] {
  const found = new Map<string, PublicKeyset>();
  for (const holder of keysets) {
    const keyset = holder?.public;
    if (!keyset?.fingerprint) throw new KaonError("USAGE", "expected a keyset; read it with parseKeyset first");
    found.set(keyset.fingerprint, found.get(keyset.fingerprint)?.merge(keyset) ?? keyset);
  }
  return [...found.values()];
}

export async function findKeyset(
  lookup: KeysetLookup | undefined,
  fingerprint: string,
): Promise<PublicKeyset | undefined> {
  const candidates = typeof lookup === "function" ? [await lookup(fingerprint)].filter((found) => !!found) : lookup;
  return distinctKeysets(candidates ?? []).find((keyset) => keyset.fingerprint === fingerprint);
}

/** `keyset` and the keysets that it replaced, directly or not, as far as `find` knows them. */
export async function lineageOf(
  keyset: PublicKeyset,
  find: (fingerprint: string) => Promise<PublicKeyset | undefined>,
): Promise<PublicKeyset[]> {
  const lineage = [keyset];
  for (const later of lineage) {
    for (const fingerprint of later.links("predecessor")) {
      if (lineage.some((known) => known.fingerprint === fingerprint)) continue;
      const earlier = await find(fingerprint);
      if (earlier?.isRotatedTo(later)) lineage.push(earlier);
    }
  }
  return lineage;
}
