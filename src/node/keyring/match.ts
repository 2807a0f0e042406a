import type { Summary } from "./summary.ts";

/** An id or a fingerprint in lower-case hex, if that is what `word` is. It may have spaces or colons. */
export function asHexName(word: string): string | undefined {
  const hex = word.replace(/[\s:]/g, "").toLowerCase();
  return /^([0-9a-f]{16}|[0-9a-f]{64})$/.test(hex) ? hex : undefined;
}

export const fold = (text: string): string => text.normalize("NFKC").trim().toLowerCase();

/** For a name or an email. Try `asHexName` first, so that a name cannot pose as an id. */
export function matcherFor(word: string): (key: Pick<Summary, "identity">) => boolean {
  const wanted = fold(word);
  return ({ identity }) =>
    !!identity && (fold(identity.name) === wanted || (!!identity.email && fold(identity.email) === wanted));
}

/** Whether a word names this one among the members of a team or a document. A path or a group names none. */
export function isCalled(key: Pick<Summary, "fingerprint" | "identity">, word: string): boolean {
  const hex = asHexName(word);
  return hex ? key.fingerprint.startsWith(hex) : !/[/\\]|^@/.test(word) && matcherFor(word)(key);
}
