import { currentTime } from "../encoding/time.ts";
import { KaonError } from "../errors.ts";
import { distinctKeysets, type HasPublic } from "../keyset/lookup.ts";
import { checkPolicy } from "../keyset/policy.ts";
import type { PrivateKeyset } from "../keyset/private-keyset.ts";
import type { PublicKeyset } from "../keyset/public-keyset.ts";
import { checkCanReceive, describeKey } from "../keyset/rules.ts";
import { type JudgingOptions, trusted } from "../trust/trust.ts";
import { type DocumentKey, generateDocumentKey, sealDocumentKey } from "./document-key.ts";
import { type History, writeChange } from "./history.ts";
import type { Header } from "./layout.ts";

/** Enough to repair a value from a branch that missed several removals, while the file stays small. */
const KEPT_KEYS = 8;

/** The algorithms of a secrets document. */
export interface MemberOptions {
  /** The scheme of a new key for the document. Its KEM must be post-quantum. */
  scheme?: string | undefined;
  /** AES-256-GCM by default. */
  cipher?: string | undefined;
  /** Accepts new members who are not post-quantum. One is enough to let a quantum computer open every value. */
  allowClassical?: boolean | undefined;
}

export interface MemberChange extends MemberOptions {
  add?: readonly HasPublic[] | undefined;
  /** Removing anyone makes a new key for the document, and encrypts every value again. */
  remove?: readonly HasPublic[] | undefined;
  /** Makes a new key even if nobody is removed. A `scheme` implies it. */
  newKey?: boolean | undefined;
  signal?: AbortSignal | undefined;
}

export async function firstHeader(
  members: readonly HasPublic[],
  options: MemberOptions & JudgingOptions,
): Promise<Header> {
  const added = distinctKeysets(Array.isArray(members) ? members : []);
  if (added.length === 0) throw new KaonError("USAGE", "nobody could open this; give at least one member");
  for (const keyset of added) checkCanReceive(await trusted(keyset, options), options);
  const keyset = await generateDocumentKey(options.scheme, options);
  const { line, state } = await writeChange({ time: currentTime(options.now), key: keyset.public, added, removed: [] });
  const keys = new Map([[state, await sealDocumentKey(keyset, state, added, options)]]);
  return { id: state, members: added.map(({ fingerprint }) => fingerprint), history: [line], keys };
}

/** `present` are the members, with whatever the caller's own copies add to them. */
async function nextMembers(present: readonly PublicKeyset[], change: MemberChange & JudgingOptions) {
  const isIn = (list: readonly PublicKeyset[], keyset: PublicKeyset): boolean =>
    list.some(({ fingerprint }) => fingerprint === keyset.fingerprint);
  const leaving = distinctKeysets(change.remove ?? []);
  const stranger = leaving.find((keyset) => !isIn(present, keyset));
  if (stranger)
    throw new KaonError("USAGE", `${describeKey(stranger)} is not a member`, {
      reason: "not_member",
      details: { id: stranger.id },
    });
  const members = distinctKeysets([...present, ...(change.add ?? [])]).filter((keyset) => !isIn(leaving, keyset));
  if (members.length === 0) throw new KaonError("USAGE", "that would leave no member; add another first");
  for (const keyset of members) {
    const isPresent = isIn(present, keyset);
    try {
      checkCanReceive(await trusted(keyset, change), { ...change, allowClassical: isPresent || change.allowClassical });
    } catch (error) {
      if (!isPresent || !(error instanceof KaonError)) throw error;
      throw new KaonError(error.code, error.message, { reason: "unfit_member", details: { id: keyset.id } });
    }
  }
  return { members, removed: leaving.map(({ fingerprint }) => fingerprint) };
}

/** The header after one more change, signed by the member who opened the document; undefined if nothing changes. */
export async function nextHeader(
  { header, history, present }: { header: Header; history: History; present: readonly PublicKeyset[] },
  unlock: () => Promise<DocumentKey>,
  change: MemberChange & JudgingOptions,
): Promise<{ header: Header; keyset: PrivateKeyset } | undefined> {
  const { members, removed } = await nextMembers(present, change);
  const added = members.filter(
    ({ fingerprint, statements }) => statements.length !== history.members.get(fingerprint)?.statements.length,
  );
  const needsKey = removed.length > 0 || change.newKey || change.scheme !== undefined;
  if (!needsKey && added.length === 0) return undefined;

  const { keyset: oldKeyset, opener } = await unlock();
  const signer = opener.public;
  if (!history.members.has(signer.fingerprint)) {
    throw new KaonError("NO_KEY", `${describeKey(signer)} is not a member, so it cannot change the members`);
  }
  // A key that is retired, or that the policy refuses, must still be able to hand over.
  if (!removed.includes(signer.fingerprint)) checkPolicy(change.policy, signer.scheme.sign);
  const keyset = needsKey
    ? await generateDocumentKey(change.scheme ?? oldKeyset.public.scheme.name, change)
    : oldKeyset;
  const edit = { time: currentTime(change.now), key: needsKey ? keyset.public : null, added, removed };
  const { line, state } = await writeChange(edit, { state: history.latest.state, signWith: opener });

  const earlier = [...header.keys].filter(([old]) => needsKey || old !== history.latest.state).slice(1 - KEPT_KEYS);
  const keys = new Map([...earlier, [state, await sealDocumentKey(keyset, state, members, change)]]);
  const fingerprints = members.map(({ fingerprint }) => fingerprint);
  return { keyset, header: { id: header.id, members: fingerprints, history: [...header.history, line], keys } };
}
