import { KaonError } from "../../errors.ts";
import type { ForeignFormat, ForeignSignature } from "../../formats/format.ts";
import type { Cli } from "../cli.ts";

export interface ForeignFindings {
  format: ForeignFormat;
  signature: ForeignSignature | null;
  warnings?: readonly string[];
}

/** A flag that asks for what another tool's format does not have is refused, never ignored. */
export function refuseFlags<Name extends string>(
  format: ForeignFormat,
  flags: { [name in NoInfer<Name>]?: unknown },
  lacks: Record<Name, string>,
): void {
  for (const [name, what] of Object.entries<string>(lacks)) {
    const value = flags[name as Name];
    if (value === undefined || value === false) continue;
    throw new KaonError("USAGE", `${format} files have no ${what}; leave out --${name}`);
  }
}

/** The fields of a kaon message's report. No other tool dates its signatures. */
export function foreignReport(cli: Cli, { format, signature, warnings = [] }: ForeignFindings, encrypted: boolean) {
  const signatures = (signature ? [signature] : []).map(({ fingerprint, keyset, valid, notes }) => ({
    ...{ fingerprint: keyset?.fingerprint ?? fingerprint, identity: keyset?.identity ?? null, time: null, valid },
    ...{ trust: keyset ? cli.keyring.describe(keyset).trust : "unverified", comment: null, notes },
  }));
  const unused = { forwarded: false, filename: null, headers: {} };
  return { format, encrypted, signed: signature !== null, signatures, ...unused, warnings };
}

export function announceForeign({ terminal }: Cli, { format, signature, warnings = [] }: ForeignFindings): void {
  if (signature?.valid) {
    terminal.success(`Good ${format} signature by ${signature.keyName}`);
    for (const note of signature.notes) terminal.note(`  Note: ${note}`);
  } else if (signature) {
    terminal.warn(`NOT VERIFIED: it has a ${format} signature, but ${signature.notes.join("; ")}`);
  }
  for (const warning of warnings) terminal.warn(warning);
}
