import { dirname, resolve } from "node:path";
import { utf8 } from "../../encoding/bytes.ts";
import { decodeText, printable } from "../../encoding/text.ts";
import { hasCode, KaonError, within } from "../../errors.ts";
import { mentionsKey, type Part, partsOf } from "../../formats/ssh/text.ts";
import { asHexName } from "../keyring/match.ts";
import { isAgeRecipient, publicKeysOf } from "./key-files.ts";
import type { KeyContext, NamedKey, NamedRecipient } from "./key-source.ts";
import { checkNotSecret, isFileLike, isPlainWord, resolveWord } from "./resolve.ts";

const wordOf = ({ text }: Part): string => text.replace(/\s#.*/s, "").trim();

/** Whether the part is a key itself, rather than the name of one. */
function holdsKey(part: Part): boolean {
  return part.label === undefined
    ? mentionsKey(part.text) || isAgeRecipient(wordOf(part))
    : part.label.includes(" KEY");
}

/** Whether a line would add a recipient to a list, or is plainly meant to. Nothing is fetched to find out. */
async function mayNameKey(context: KeyContext, part: Part, folder: string): Promise<boolean> {
  const word = wordOf(part);
  if (!isPlainWord(context, word) || asHexName(word) || /^([^\s<>@]*@[^\s<>@]+|\.{0,2}\/\S+)$/.test(word)) return true;
  return isFileLike(resolve(folder, word)) || (await context.keyring.find(word)).length > 0;
}

/** A sentence, a greeting or a mail's header. Anything else that names no key is more likely a mistyped name. */
const isProse = (part: Part): boolean => /[,.:!?]$|^[\w-]+: |^--$|^>|^(\S+\s+){4}/.test(wordOf(part));

/**
 * The parts that count. In a list, those are all of them. Keys with prose around them are a mail, in which a name is
 * just as likely to be a signature as a recipient, so it is neither added nor dropped: the user has to say.
 */
async function withoutProse(context: KeyContext, path: string, parts: Part[]): Promise<Part[]> {
  const keys = parts.filter(holdsKey);
  const others = parts.filter((part) => !holdsKey(part));
  if (keys.length === 0) return parts;
  const names = new Set<Part>();
  for (const part of others) if (await mayNameKey(context, part, dirname(path))) names.add(part);
  const prose = others.find((part) => !names.has(part) && isProse(part));
  const [name] = names;
  if (!prose) {
    // A mail may have no prose but its sender's name.
    if (name && keys.some(({ label }) => label)) {
      context.note(`Besides its keys, ${path} names ${[...names].map(wordOf).join(", ")}`);
    }
    return parts;
  }
  if (name) {
    throw new KaonError(
      "USAGE",
      `${printable(path)} has prose on line ${prose.line}, so line ${name.line} may or may not name a recipient; put # before each line that does not`,
      { reason: "prose_in_list" },
    );
  }
  const used = `line${keys.length > 1 ? "s" : ""} ${keys.map(({ line }) => line).join(", ")}`;
  context.warn(`${path} has prose on line ${prose.line}; using only the keys written out in it, on ${used}`);
  return keys;
}

/** Nothing if it is an SSH key of a type that kaon cannot use. */
async function readKeyPart(context: KeyContext, part: Part, name: string): Promise<NamedKey[]> {
  const file = { name, bytes: utf8(part.text) };
  if (part.label?.startsWith("KAON ")) return [{ file }];
  try {
    return (await publicKeysOf(context, { file })).map((keyset) => ({ keyset }));
  } catch (error) {
    if (!hasCode(error, "UNSUPPORTED")) throw error;
    context.warn(`skipped a key in ${(error as KaonError).message}`);
    return [];
  }
}

/** KEYs, one to a line, among SSH lines, age recipients, armored keys and `#` comments. Paths start from its folder. */
export async function readList(context: KeyContext, path: string): Promise<NamedRecipient[]> {
  const text = decodeText(await context.readFile(path, "the recipient list"), printable(path));
  const parts = [...partsOf(text)];
  for (const part of parts) if (part.label === undefined) checkNotSecret(part.text);
  const found: NamedRecipient[] = [];
  for (const part of await withoutProse(context, path, parts)) {
    const place = `${printable(path)}, line ${part.line}`;
    if (part.label !== undefined || mentionsKey(part.text)) {
      found.push(...(await readKeyPart(context, part, place)));
      continue;
    }
    try {
      found.push(...(await resolveWord(context, wordOf(part), { folder: dirname(path), groups: [] })));
    } catch (error) {
      throw within(place, error);
    }
  }
  if (found.length > 0) return found;
  throw parts.length > 0
    ? new KaonError(
        "UNSUPPORTED",
        `none of the keys in ${printable(path)} can be used; add an Ed25519, ECDSA or RSA key`,
      )
    : new KaonError("USAGE", `${printable(path)} names no recipient; put one key on each line`);
}
