import { dirname, resolve } from "node:path";
import { utf8 } from "../encoding/bytes.ts";
import { decodeText, printable } from "../encoding/text.ts";
import { hasCode, KaonError, within } from "../errors.ts";
import { mentionsKey, type Part, partsOf } from "../formats/ssh/text.ts";
import { asHexName } from "../node/keyring/match.ts";
import type { Cli } from "./cli.ts";
import { isAddress, isAgeRecipient } from "./key-files.ts";
import {
  checkNotSecret,
  isFileLike,
  type NamedKey,
  type NamedRecipient,
  resolveRecipient,
  withoutAge,
} from "./key-words.ts";
import { publicKeysOf } from "./public-keys.ts";

const wordOf = ({ text }: Part): string => text.replace(/\s#.*/s, "").trim();

/** Whether the part is a key itself, rather than the name of one. */
function holdsKey(part: Part): boolean {
  return part.label === undefined
    ? mentionsKey(part.text) || isAgeRecipient(wordOf(part))
    : part.label.includes(" KEY");
}

/** Whether a line would add a recipient to a list, or is plainly meant to. Nothing is fetched to find out. */
async function mayNameKey(cli: Cli, part: Part, folder: string): Promise<boolean> {
  const word = wordOf(part);
  if (isAddress(word) || asHexName(word) || /^([^\s<>@]*@[^\s<>@]+|\.{0,2}\/\S+)$/.test(word)) return true;
  return isFileLike(resolve(folder, word)) || (await cli.keyring.find(word)).length > 0;
}

/** A sentence, a greeting or a mail's header. Anything else that names no key is more likely a mistyped name. */
const isProse = (part: Part): boolean => /[,.:!?]$|^[\w-]+: |^--$|^>|^(\S+\s+){4}/.test(wordOf(part));

/**
 * The parts that count. In a list, those are all of them. Keys with prose around them are a mail, in which a name is
 * just as likely to be a signature as a recipient, so it is neither added nor dropped: the user has to say.
 */
async function withoutProse(cli: Cli, path: string, parts: Part[]): Promise<Part[]> {
  const keys = parts.filter(holdsKey);
  const others = parts.filter((part) => !holdsKey(part));
  if (keys.length === 0) return parts;
  const names = new Set<Part>();
  for (const part of others) if (await mayNameKey(cli, part, dirname(path))) names.add(part);
  const prose = others.find((part) => !names.has(part) && isProse(part));
  const [name] = names;
  if (!prose) {
    // A mail may have no prose but its sender's name.
    if (name && keys.some(({ label }) => label)) {
      cli.terminal.note(`Besides its keys, ${path} names ${[...names].map(wordOf).join(", ")}`);
    }
    return parts;
  }
  if (name) {
    throw new KaonError(
      "USAGE",
      `${printable(path)} has prose on line ${prose.line}, so line ${name.line} may or may not name a recipient; put # before each line that does not, or pass the file with -r to use its keys alone`,
    );
  }
  const used = `line${keys.length > 1 ? "s" : ""} ${keys.map(({ line }) => line).join(", ")}`;
  cli.terminal.warn(`${path} has prose on line ${prose.line}; using only the keys written out in it, on ${used}`);
  return keys;
}

/** Nothing if it is an SSH key of a type that kaon cannot use. */
async function readKeyPart(cli: Cli, part: Part, name: string): Promise<NamedKey[]> {
  const file = { name, bytes: utf8(part.text) };
  if (part.label?.startsWith("KAON ")) return [{ file }];
  try {
    return (await publicKeysOf(cli, { file })).map((keyset) => ({ keyset, earlier: [] }));
  } catch (error) {
    if (!hasCode(error, "UNSUPPORTED")) throw error;
    cli.terminal.warn(`skipped a key in ${(error as KaonError).message}`);
    return [];
  }
}

/** KEYs, one to a line, among SSH lines, age recipients, armored keys and `#` comments. Paths start from its folder. */
async function readList(cli: Cli, path: string): Promise<NamedRecipient[]> {
  const text = decodeText(await cli.files.readSmall(path, "the recipient list"), printable(path));
  const parts = [...partsOf(text)];
  for (const part of parts) if (part.label === undefined) checkNotSecret(part.text);
  const found: NamedRecipient[] = [];
  for (const part of await withoutProse(cli, path, parts)) {
    const place = `${printable(path)}, line ${part.line}`;
    if (part.label !== undefined || mentionsKey(part.text)) {
      found.push(...(await readKeyPart(cli, part, place)));
      continue;
    }
    try {
      found.push(...(await resolveRecipient(cli, wordOf(part), dirname(path))));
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

export async function readRecipientList(cli: Cli, path: string): Promise<NamedKey[]> {
  return withoutAge(await readList(cli, path));
}

/** Everyone that `-r` and `-R` name, with the age recipients set apart. */
export async function resolveRecipients(
  cli: Cli,
  words: readonly string[] = [],
  lists: readonly string[] = [],
): Promise<{ named: NamedKey[]; age: string[] }> {
  const found: NamedRecipient[] = [];
  for (const word of words) found.push(...(await resolveRecipient(cli, word)));
  for (const list of lists) found.push(...(await readList(cli, list)));
  return {
    named: found.flatMap((one) => ("age" in one ? [] : [one])),
    age: [...new Set(found.flatMap((one) => ("age" in one ? [one.age] : [])))],
  };
}
