import type { AuditFinding, SkippedPath } from "../../node/audit/finding.ts";

export interface Counts {
  files: number;
  postQuantum: number;
  classical: number;
  /** The header does not tell, or there is nothing to judge. */
  unknown: number;
  withProblems: number;
  violations: number;
}

const KINDS: Record<AuditFinding["type"], string> = {
  envelope: "encrypted file",
  content: "clear message",
  signature: "signature",
  "public-key": "public key",
  "private-key": "private key",
  secrets: "secrets document",
  "signed-text": "signed text",
  team: "team",
  unknown: "file that cannot be parsed",
};

export const kindOf = ({ format, type, kind }: AuditFinding): string =>
  `${format === "ssh" ? "SSH or PEM" : format} ${kind ?? KINDS[type]}`;

const noCounts = (): Counts => ({ files: 0, postQuantum: 0, classical: 0, unknown: 0, withProblems: 0, violations: 0 });

/** All that is kept of an audit while its findings stream by. */
export class Tally {
  /** Files of any kind. */
  examined = 0;
  readonly skipped: SkippedPath[] = [];
  readonly byKind = new Map<string, Counts>();
  readonly total = noCounts();

  add(finding: AuditFinding): void {
    const { postQuantum, problems, violation } = finding;
    const ofKind = this.byKind.get(kindOf(finding)) ?? noCounts();
    this.byKind.set(kindOf(finding), ofKind);
    for (const counts of [ofKind, this.total]) {
      counts.files++;
      counts[postQuantum === null ? "unknown" : postQuantum ? "postQuantum" : "classical"]++;
      counts.withProblems += Number(problems.length > 0);
      counts.violations += Number(violation);
    }
  }

  summary(): Counts & { examined: number; unreadable: number } {
    return {
      examined: this.examined,
      ...this.total,
      unreadable: this.skipped.filter((path) => path.unreadable).length,
    };
  }
}
