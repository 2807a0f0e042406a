import { type ErrorCode, KaonError } from "../../errors.ts";

/** A failure in the page's own words. */
export class Problem extends Error {}

/** For the errors whose message leaves the next step to the program. */
const NEXT_STEPS: Partial<Record<ErrorCode, string>> = {
  WRONG_TYPE: "Check that each file is in its place: Decrypt is for encrypted files, and Verify for signed ones.",
  UNSUPPORTED: "This page cannot read it, so it needs the kaon command.",
  NOT_SIGNED: "So nothing shows who it is from.",
  NO_KEY: "Choose that private key above.",
  UNKNOWN_SIGNER: "Ask the sender for their public key, and add it above.",
  CLASSICAL: "Ask its owner for a post-quantum key.",
  IO: "Choose it again. It must be a file, not a folder, and must not have changed since you chose it.",
};

const sentence = (text: string): string => `${text.charAt(0).toUpperCase()}${text.slice(1)}.`;

/** The cause and the next step, as sentences. */
export function explain(error: unknown): string {
  if (error instanceof Problem) return error.message;
  if (!(error instanceof KaonError)) return `The browser could not finish (${error}). It may be short of memory.`;
  const next = NEXT_STEPS[error.code];
  return next ? `${sentence(error.message)} ${next}` : sentence(error.message);
}
