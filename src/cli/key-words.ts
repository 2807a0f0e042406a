import { statSync } from "node:fs";
import { isAbsolute, join, sep } from "node:path";
import { utf8 } from "../encoding/bytes.ts";
import { quoted } from "../encoding/text.ts";
import { KaonError } from "../errors.ts";
import { mentionsKey } from "../formats/ssh/text.ts";
import type { PublicKeyset } from "../keyset/public-keyset.ts";
import type { KeyEntry } from "../node/keyring/keyring.ts";
import { asHexName } from "../node/keyring/match.ts";
import type { Cli } from "./cli.ts";
import { fetchKeys, isAddress, isAgeRecipient, type KeyFile, readKeyFile } from "./key-files.ts";

/** What one KEY on the command line stands for. */
export type NamedKey =
  | { file: KeyFile }
  /** `earlier` are the keysets of the same name that it replaced, by rotations that the user confirmed. */
  | { keyset: PublicKeyset; earlier: PublicKeyset[] };

/** Only `encrypt` can use an age recipient, `age1…`, which is not a keyset. */
export type NamedRecipient = NamedKey | { age: string };

export function withoutAge(found: readonly NamedRecipient[]): NamedKey[] {
  return found.map((named) => {
    if (!("age" in named)) return named;
    throw new KaonError("USAGE", "an age recipient works only with `kaon encrypt -r`; name a kaon or an SSH key here");
  });
}

export function labelOf({ name, email, id }: KeyEntry): string {
  return name === null ? id : `${name}${email ? ` <${email}>` : ""} (${id})`;
}

/** Every later error would quote the word. */
export function checkNotSecret(word: string): void {
  if (!/AGE-(SECRET-KEY|PLUGIN)-|PRIVATE KEY(SET)?-----/i.test(word)) return;
  throw new KaonError(
    "USAGE",
    "a private key stands where a key's name belongs; keep it in a file, and name that with -k",
  );
}

export function isFileLike(path: string): boolean {
  try {
    return !statSync(path).isDirectory();
  } catch {
    return false;
  }
}

/**
 * Narrows the matches of a word to one keyset. Only the user's own decisions set a match aside: a confirmed rotation,
 * or `trust never`. Being newer, or the only one still active, does not, since any impostor could arrange that.
 */
export async function chooseAmong(
  cli: Cli,
  word: string,
  matches: readonly KeyEntry[],
): Promise<NamedKey & { keyset: PublicKeyset }> {
  const wanted = matches.some(({ trust }) => trust !== "never")
    ? matches.filter(({ trust }) => trust !== "never")
    : matches;
  const heads: KeyEntry[] = [];
  const replaced: KeyEntry[] = [];
  for (const entry of wanted) {
    const successor = wanted.length > 1 ? await cli.keyring.confirmedSuccessor(entry.fingerprint) : undefined;
    (wanted.some(({ fingerprint }) => fingerprint === successor?.fingerprint) ? replaced : heads).push(entry);
  }
  if (heads.length > 1) {
    const list = heads.map((entry) => `${labelOf(entry)}, ${entry.status}, ${entry.trust}`).join("; ");
    throw new KaonError(
      "USAGE",
      `${quoted(word)} matches ${heads.length} keys: ${list}. Name the one you mean by its id`,
    );
  }
  const load = async ({ fingerprint }: KeyEntry) => (await cli.keyring.get(fingerprint)) ?? [];
  const [keyset] = (await Promise.all(heads.map(load))).flat();
  if (!keyset) throw (await import("./misuse.ts")).unknownKey(word);
  return { keyset, earlier: (await Promise.all(replaced.map(load))).flat() };
}

async function resolveGroup(cli: Cli, word: string, within: readonly string[]): Promise<NamedRecipient[]> {
  const name = word.slice(1).toLowerCase();
  const group = cli.config.groups.get(name);
  if (!group)
    throw new KaonError("USAGE", `there is no group ${quoted(word)}; define it under \`groups\` in the config`);
  if (within.includes(name))
    throw new KaonError("CONFIG", `the group ${quoted(word)} contains itself; correct the config`);
  if (group.members.length === 0)
    throw new KaonError("CONFIG", `the group ${quoted(word)} is empty; add its members to the config`);
  if (group.project && within.some((outer) => !cli.config.groups.get(outer)?.project)) {
    throw new KaonError(
      "CONFIG",
      `a group of yours includes ${quoted(word)}, which only this project defines; define it yourself`,
    );
  }
  group.members.forEach(checkNotSecret);
  // A cloned repository must not choose a host for this machine to contact.
  if (group.project && group.members.some((member) => isAddress(member) && !/^github:/i.test(member))) {
    throw new KaonError(
      "CONFIG",
      `the project's group ${quoted(word)} names a URL, which only your own config may; use a key file or github:USER`,
    );
  }
  if (group.project) cli.terminal.note(`${word} is ${group.members.join(", ")}, as ${group.project} says`);
  const found: NamedRecipient[] = [];
  for (const member of group.members)
    found.push(...(await resolveRecipient(cli, member, group.folder, [...within, name])));
  return found;
}

/** Syntax decides what a word can be, so that a name cannot pose as an id or a file. Paths start from `folder`. */
export async function resolveRecipient(
  cli: Cli,
  word: string,
  folder = ".",
  groups: readonly string[] = [],
): Promise<NamedRecipient[]> {
  checkNotSecret(word);
  if (isAgeRecipient(word)) return [{ age: word }];
  if (isAddress(word)) return [{ file: await fetchKeys(word) }];
  if (word.includes(" AAAA") && mentionsKey(word)) return [{ file: { name: "the SSH key", bytes: utf8(word) } }];
  const path = isAbsolute(word) || folder === "." ? word : join(folder, word);
  if (word === "-" || word.includes("/") || word.includes(sep)) return [{ file: await readKeyFile(cli, path) }];
  if (word.startsWith("@")) return resolveGroup(cli, word, groups);
  const isFile = !asHexName(word) && isFileLike(path);
  const matches = await cli.keyring.find(word);
  if (isFile && matches[0]) {
    throw new KaonError(
      "USAGE",
      `${quoted(word)} is both a file and the key ${labelOf(matches[0])}; write ./${word} or the id`,
    );
  }
  if (isFile) return [{ file: await readKeyFile(cli, path) }];
  return [await chooseAmong(cli, word, matches)];
}

export async function resolveWord(cli: Cli, word: string, folder = "."): Promise<NamedKey[]> {
  return withoutAge(await resolveRecipient(cli, word, folder));
}

/** Reads every file that the words name, and unlocks nothing. */
export async function resolveWords(cli: Cli, words: readonly string[] = []): Promise<NamedKey[]> {
  const found: NamedKey[] = [];
  for (const word of words) found.push(...(await resolveWord(cli, word)));
  return found;
}
