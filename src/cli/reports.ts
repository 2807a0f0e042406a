import { formatTime } from "../encoding/time.ts";
import { describeKey } from "../keyset/rules.ts";
import type { MessageInfo } from "../message/admit.ts";
import type { SignatureInfo } from "../message/signers.ts";
import type { Cli } from "./cli.ts";

type Signature = SignatureInfo & { comment?: string | null };

/** Another tool's signature may have neither. */
type Reported = Omit<Signature, "fingerprint" | "time"> & { fingerprint: string | null; time: number | null };

/** What was found out about a message or a signature. */
export interface Findings<Found = Signature>
  extends Partial<Pick<MessageInfo, "forwarded" | "filename" | "headers" | "warnings">> {
  encrypted: boolean;
  signatures: readonly Found[];
}

export function findingsOf(info: MessageInfo, encrypted: boolean): Findings {
  return { ...info, encrypted, signatures: info.signature ? [info.signature] : [] };
}

/** The JSON of `verify --json` and `--report`. */
export function reportOf(cli: Cli, findings: Findings<Reported>): object {
  const { encrypted, forwarded = false, filename = null, headers = {} } = findings;
  const signatures = findings.signatures.map(({ fingerprint, keyset, time, valid, notes, comment = null }) => {
    const { trust = "unverified", trustBy } = keyset ? cli.keyring.describe(keyset) : {};
    return { fingerprint, identity: keyset?.identity ?? null, time, valid, trust, trustBy, comment, notes };
  });
  return { encrypted, signed: signatures.length > 0, signatures, forwarded, filename, headers };
}

/** Says who signed, and always whether that name has been verified. */
export function announce(cli: Cli, { signatures, forwarded, warnings = [] }: Findings): void {
  const { terminal } = cli;
  for (const { keyset, fingerprint, time, valid, notes, comment } of signatures) {
    if (!valid || !keyset) {
      terminal.warn(`NOT VERIFIED: it claims to be signed by ${fingerprint}; ${notes.join("; ")}`);
      continue;
    }
    // The verdict comes before the name, where no name can imitate it.
    const { trust, trustBy } = cli.keyring.describe(keyset);
    const verified = trust === "verified";
    const owner = `${keyset.identity ? "key of " : ""}${describeKey(keyset)}`;
    terminal.success(`Good signature by the ${verified ? "verified" : "unverified"} ${owner}, ${formatTime(time)}`);
    const caution = keyset.identity ? "Anyone can claim a name. " : "";
    if (!verified) terminal.note(`  ${caution}Check this fingerprint with its owner: ${fingerprint}`);
    else if (trustBy) terminal.note(`  The key is verified by ${trustBy}.`);
    if (comment) terminal.note(`  Signed comment: ${comment}`);
    for (const note of notes) terminal.note(`  Note: ${note}`);
    cli.keys.warnOfExpiry([keyset]);
  }
  if (forwarded) terminal.warn("this message was forwarded: the signer did not encrypt it to you");
  for (const warning of warnings) terminal.warn(warning);
}
