import type { KeyIdentity } from "../../keyset/statements.ts";
import { TRUST_LEVELS, type Trust } from "../../trust/trust.ts";
import type { Store } from "./store.ts";

/** The user's own judgement of one keyset. Nothing that arrives from outside can change it. */
export interface TrustRecord {
  trust: Trust;
  /** The name and email that were checked. */
  claim?: string;
  /** The keyset whose rotation from this one the user confirmed. */
  successor?: string;
}

export function claimOf(identity: KeyIdentity | null): string {
  return JSON.stringify([identity?.name ?? null, identity?.email ?? null]);
}

/** A record that cannot be read counts as "never", since that is what it may have said. */
export function readTrust(store: Store, fingerprint: string): TrustRecord | undefined {
  const path = store.path("trust", fingerprint);
  try {
    const bytes = store.read(path);
    const record: TrustRecord | undefined = bytes && JSON.parse(bytes.toString());
    if (record === undefined || TRUST_LEVELS.includes(record.trust)) return record;
  } catch {
    // Reported below.
  }
  store.report(`${path} is damaged, so that key is distrusted`, { reason: "trust_record_damaged", details: { path } });
  return { trust: "never" };
}

export function writeTrust(store: Store, fingerprint: string, record: TrustRecord): Promise<void> {
  return store.write(store.path("trust", fingerprint), `${JSON.stringify(record)}\n`);
}

/** Records that `successor` replaces a keyset, or takes that back, and leaves the keyset's own trust as it is. */
export function writeSuccessor(store: Store, fingerprint: string, successor: string | undefined): Promise<void> {
  const trust = effectiveTrust(undefined, null, store.has("private", fingerprint));
  return writeTrust(store, fingerprint, { trust, ...readTrust(store, fingerprint), successor });
}

/**
 * With no record, only the user's own keys are verified. Somebody else's verified key that renames itself is verified
 * no longer, or it could take any name.
 */
export function effectiveTrust(record: TrustRecord | undefined, identity: KeyIdentity | null, isOwn: boolean): Trust {
  if (!record) return isOwn ? "verified" : "unverified";
  return record.trust === "verified" && !isOwn && record.claim !== claimOf(identity) ? "unverified" : record.trust;
}
