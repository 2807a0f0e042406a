import { expandHome } from "../../node/config/folders.ts";
import { Keyring } from "../../node/keyring/keyring.ts";
import type { KeyAlgorithm } from "../../schemes/algorithm.ts";
import type { Cli } from "../cli.ts";
import { keyArg } from "../flags.ts";

export interface Candidate {
  word: string;
  description?: string | undefined;
}

export interface Completion {
  candidates: Candidate[];
  /** What the shell should add from the file system. */
  paths?: "files" | "folders";
}

/** What completion reads of a flag's or an argument's definition. */
export interface Slot {
  type?: string;
  char?: string;
  summary?: string;
  helpValue?: string;
  options?: readonly string[];
  allowNo?: boolean;
  hidden?: boolean;
}

/**
 * Names come from strangers. The shells get every word as data, but still only plain ones are offered: any other
 * key can be completed by its id.
 */
const PLAIN_NAME = /^[\p{L}\p{N}][\p{L}\p{M}\p{N} .,'@_+()-]{0,99}$/u;

const plainWords = (words: readonly string[]): Candidate[] => words.map((word) => ({ word }));

async function keyCandidates(
  cli: Cli,
  typed: string,
  home: string | undefined,
  ownOnly: boolean,
): Promise<Candidate[]> {
  const { registry, groups } = cli.config;
  const keyring = home ? new Keyring({ home: expandHome(`${home}/`), registry }) : cli.keyring;
  const entries = (await keyring.list()).filter((entry) => entry.private || !ownOnly);
  const keys = entries.flatMap(({ id, name, email, trust, status }) => {
    const claims = [name, email].filter((claim): claim is string => claim !== null && PLAIN_NAME.test(claim));
    const description = `${trust}, ${status}, ${id}`;
    // Ids would only clutter the list of a user who has typed nothing yet.
    const ids = typed !== "" || claims.length === 0 ? [{ word: id, description: claims[0] }] : [];
    return [...claims.map((word) => ({ word, description })), ...ids];
  });
  const groupNames = ownOnly ? [] : [...groups.keys()].filter((name) => PLAIN_NAME.test(name));
  const teamNames = (ownOnly ? [] : keyring.teams.all()).flatMap(({ name, members }) => [
    name,
    ...new Set(Object.values(members).flatMap((member) => member?.groups.map((group) => `${name}/${group}`) ?? [])),
  ]);
  return [...keys, ...[...groupNames, ...teamNames].map((name) => ({ word: `@${name}`, description: "group" }))];
}

function schemeCandidates({ config: { registry } }: Cli): Candidate[] {
  const canGenerate = ({ seedSize, generateSecret }: KeyAlgorithm) => seedSize !== null || generateSecret !== undefined;
  const kems = registry.kems.filter(canGenerate);
  return plainWords(
    registry.signs.filter(canGenerate).flatMap((sign) => kems.map((kem) => `${sign.name}::${kem.name}`)),
  );
}

/** The values of one flag or argument, judged by its `options`, or else by what its help calls the value. */
export async function completeValue(
  cli: Cli,
  [name, slot]: [string, Slot],
  typed: string,
  home: string | undefined,
): Promise<Completion> {
  const kind = slot === keyArg ? "KEY" : (slot.helpValue ?? name.toUpperCase());
  if (slot.options) return { candidates: plainWords(slot.options) };
  if (name === "cipher") return { candidates: plainWords(cli.config.registry.ciphers.map((cipher) => cipher.name)) };
  if (name === "scheme") return { candidates: schemeCandidates(cli) };
  if (/^KEYS?$/.test(kind))
    return { candidates: await keyCandidates(cli, typed, home, slot.char === "k"), paths: "files" };
  if (kind === "DIR") return { candidates: [], paths: "folders" };
  return /FILE|PATH|SOURCE|^(OUT|SIG|COMMAND)$/.test(kind) ? { candidates: [], paths: "files" } : { candidates: [] };
}
