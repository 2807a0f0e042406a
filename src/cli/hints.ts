import type { ErrorDetails } from "../error-reasons.ts";
import type { KaonError } from "../errors.ts";

type Hint<Details> = string | ((details: Details) => string | undefined);

/** The next step on the command line, for each reason that has one. The library names no flag and no command. */
const HINTS: { [R in keyof ErrorDetails]?: Hint<ErrorDetails[R]> } = {
  // Messages and formats.
  not_encrypted: "if it is signed, use `kaon verify --attached`",

  // Keys and trust.

  // Files, config and the network.

  // Secrets.

  // Folders and backups.

  // Quorums.

  // Tokens and key services.

  // Teams and releases.
};

/** The error's cause, and then its next step. */
export function withHint({ message, reason, details }: Pick<KaonError, "message" | "reason" | "details">): string {
  const entry = HINTS[reason as keyof ErrorDetails] as Hint<typeof details> | undefined;
  const hint = typeof entry === "function" ? entry(details) : entry;
  return hint ? `${message}; ${hint}` : message;
}
