/** A command line up to the cursor. */
export interface Words {
  /** The words before the cursor's, without their quotes. */
  before: string[];
  /** The word so far, without its quotes. */
  current: string;
  /** The quote that is still open, if any. */
  quote: "" | "'" | '"';
}

/** Undoes a shell's quoting, and expands nothing: what the user has typed is never run. */
export function splitWords(line: string): Words {
  const before: string[] = [];
  let current: string | undefined;
  let quote: Words["quote"] = "";
  for (let i = 0; i < line.length; i++) {
    const character = line.charAt(i);
    if (quote === "" && /[ \t\n]/.test(character)) {
      if (current !== undefined) before.push(current);
      current = undefined;
      continue;
    }
    current ??= "";
    const escapes = quote === "" || (quote === '"' && /["\\$`]/.test(line.charAt(i + 1)));
    if (character === "\\" && escapes) current += line.charAt(++i);
    else if (character === quote) quote = "";
    else if (quote === "" && (character === "'" || character === '"')) quote = character;
    else current += character;
  }
  return { before, current: current ?? "", quote };
}

/** Text that bash reads back unchanged when it is typed inside `quote`. */
export function quoteForBash(text: string, quote: Words["quote"]): string {
  if (quote === "'") return text.replaceAll("'", "'\\''");
  if (quote === '"') return text.replace(/["\\$`]/g, "\\$&").replaceAll("!", '"\\!"');
  return text.replace(/[^\w@.,:=+/\u0080-\uffff-]/g, "\\$&");
}
