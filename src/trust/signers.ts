import { toHex } from "../encoding/bytes.ts";
import { type HasPublic, lineageOf } from "../keyset/lookup.ts";
import type { PublicKeyset } from "../keyset/public-keyset.ts";

const accounts = new WeakMap<HasPublic, string>();

/**
 * A copy of the keyset that is known to be one of an account's. One person can add any number of keys to an account,
 * and so must not meet a threshold alone.
 */
export function inAccount(keyset: PublicKeyset, account: string): PublicKeyset {
  const copy = keyset.merge(keyset);
  accounts.set(copy, account);
  return copy;
}

/** Keysets count as one signer if they share a signing key, an ancestor, or an account by which `demanded` has them. */
export async function countSigners(
  keysets: readonly PublicKeyset[],
  demanded: readonly HasPublic[],
  find: (fingerprint: string) => Promise<PublicKeyset | undefined>,
): Promise<number> {
  const accountsOf = ({ fingerprint }: PublicKeyset): string[] =>
    demanded.flatMap((key) => (key.public.fingerprint === fingerprint && accounts.get(key)) || []);
  let groups: string[][] = [];
  for (const keyset of keysets) {
    // Through a keyset that is not at hand, the two ends of a chain still name the same link.
    const marks = (await lineageOf(keyset, find)).flatMap((member) => [
      toHex(member.signPublicKey),
      ...accountsOf(member),
      ...[member.fingerprint, ...member.links("successor"), ...member.links("predecessor")],
    ]);
    const related = groups.filter((group) => group.some((mark) => marks.includes(mark)));
    groups = [...groups.filter((group) => !related.includes(group)), [...marks, ...related.flat()]];
  }
  return groups.length;
}
