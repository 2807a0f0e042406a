import { currentTime } from "../../encoding/time.ts";
import { type KeyStatus, keyIdOf } from "../../keyset/public-keyset.ts";
import type { Standing, Trust } from "../../trust/trust.ts";
import type { Summary } from "./summary.ts";

/** A keyset as the keyring lists it. Times are Unix seconds. */
export interface KeyEntry {
  fingerprint: string;
  id: string;
  scheme: string;
  name: string | null;
  email: string | null;
  comment: string | null;
  created: number | null;
  expires: number | null;
  status: KeyStatus;
  trust: Trust;
  /** Present if a team decided `trust`, as in "team acme". */
  trustBy?: string;
  /** Whether the keyring has the private keyset too. */
  private: boolean;
  postQuantum: boolean;
}

export function entryOf(summary: Summary, { trust, by }: Standing, isOwn: boolean): KeyEntry {
  const { fingerprint, scheme, identity, created, revoked, postQuantum } = summary;
  const { name = null, email = null, comment = null, expires = null } = identity ?? {};
  return {
    fingerprint,
    id: keyIdOf(fingerprint),
    scheme,
    name,
    email,
    comment,
    created,
    expires,
    status: revoked ?? (expires !== null && currentTime() >= expires ? "expired" : "active"),
    trust,
    ...(by && { trustBy: by }),
    private: isOwn,
    postQuantum,
  };
}
