// A change of several files records itself before the first and removes that record after the last. So whatever a kill
// leaves undone, the next change can do, and needs no passphrase for.
import { existsSync } from "node:fs";
import { join } from "node:path";
import type { Store } from "./store.ts";

/** All that must follow a private keyset into the keyring. */
export interface Arrival {
  /** The public keyset, and its revocation certificate. */
  public: string;
  certificate: string;
  /** In a rotation, the public keyset that it replaces, with the statements that retire it. */
  retired?: string | undefined;
}

export interface Unfinished {
  fingerprint: string;
  /** Null for a keyset that is being deleted. */
  arrival: Arrival | null;
}

export const unfinishedPath = (store: Store): string => join(store.home, "unfinished.json");

export function writeUnfinished(store: Store, record: Unfinished): Promise<void> {
  return store.write(unfinishedPath(store), `${JSON.stringify(record)}\n`);
}

/** Undefined if no change was cut short, or its record cannot be read. */
export function readUnfinished(store: Store): Unfinished | undefined {
  const path = unfinishedPath(store);
  if (!existsSync(path)) return undefined;
  try {
    const { fingerprint, arrival }: Unfinished = JSON.parse(`${store.read(path)}`);
    const texts = arrival === null ? [] : [arrival.public, arrival.certificate, arrival.retired ?? ""];
    const isSound = /^[0-9a-f]{64}$/.test(fingerprint) && texts.every((text) => typeof text === "string");
    return isSound ? { fingerprint, arrival } : undefined;
  } catch {
    return undefined;
  }
}
