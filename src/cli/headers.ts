import { quoted } from "../encoding/text.ts";
import { KaonError } from "../errors.ts";

export function parseHeaders(words: readonly string[] = []): [string, string][] {
  return words.map((word) => {
    const split = word.indexOf("=");
    if (split < 0) throw new KaonError("USAGE", `the header ${quoted(word)} has no value; write NAME=VALUE`);
    return [word.slice(0, split), word.slice(split + 1)];
  });
}
