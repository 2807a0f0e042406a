import { looseText, printable, splitLines } from "../encoding/text.ts";
import { hasCode, KaonError, within } from "../errors.ts";
import { mentionsKey } from "../formats/ssh/text.ts";
import { type ParseOptions, parseKeysets } from "../keyset/parse.ts";
import type { Keyset } from "../keyset/private-keyset.ts";
import type { Cli } from "./cli.ts";

/** A key file that has been read, but not yet parsed or unlocked. */
export interface KeyFile {
  name: string;
  bytes: Uint8Array;
  /** It came from the network, so it is never unlocked and never gives a private key. */
  fetched?: boolean;
  /** `github:user` in lower case, if all its keys are that one account's. */
  account?: string | undefined;
}

/** Whether a word is `github:USER` or a URL. */
export const isAddress = (word: string): boolean => /^(github:|[a-z][a-z\d+.-]+:\/\/)/i.test(word);

/** Bech32, and long enough to hold a key, so that no ordinary name or file is taken for one. */
export const isAgeRecipient = (word: string): boolean => /^age1[a-z\d-]{40,}$/i.test(word);

export async function readKeyFile(cli: Cli, path: string): Promise<KeyFile> {
  return { name: path, bytes: await cli.files.readSmall(path, "the key file") };
}

export async function fetchKeys(address: string): Promise<KeyFile> {
  const { fetchKeyFile } = await import("../node/keys/fetch-keys.ts");
  const account = /^github:[^#]+/.exec(address.toLowerCase())?.[0];
  // A query may hold a token, which must stay out of logs.
  return {
    name: address.replace(/^([^#?]*)\?[^#]*/, "$1"),
    bytes: await fetchKeyFile(address),
    fetched: true,
    account,
  };
}

/** A key file holds keys of one kind, and may have any text around them. A key in that text must not pass unnoticed. */
function warnOfOtherKeys(cli: Cli, { name, bytes }: KeyFile, isOther: (line: string) => boolean): void {
  const lines = splitLines(looseText(bytes)).map((line) => line.trim());
  const index = lines.findIndex((line) => !line.startsWith("#") && isOther(line));
  if (index >= 0) cli.terminal.warn(`${name}: ignoring another kind of key on line ${index + 1}; only -R takes a mix`);
}

async function parseAnyKind(cli: Cli, file: KeyFile, passphrase: ParseOptions["passphrase"], publicOnly: boolean) {
  if (file.bytes.length === 0) throw new KaonError("NOT_KAON", "the key file is empty; get a fresh copy");
  try {
    const keysets = await parseKeysets(file.bytes, { ...cli.common, passphrase });
    warnOfOtherKeys(cli, file, (line) => mentionsKey(line) || isAgeRecipient(line));
    return keysets;
  } catch (error) {
    if (!hasCode(error, "NOT_KAON")) throw error;
  }
  const { isSshKeyFile, parseSshKeys } = await import("../formats/ssh.ts");
  if (!isSshKeyFile(file.bytes)) {
    await (await import("./foreign/misplaced.ts")).refuseForeignKey(file);
    throw new KaonError(
      "NOT_KAON",
      "this is not a kaon keyset, an SSH key or a PEM key; check that it is the right file",
    );
  }
  warnOfOtherKeys(cli, file, isAgeRecipient);
  const onSkip = ({ message }: KaonError): void => cli.terminal.warn(`skipped a key in ${file.name}: ${message}`);
  return parseSshKeys(file.bytes, { passphrase, publicOnly, onSkip });
}

function refuseToUnlock(): never {
  throw new KaonError("WRONG_TYPE", "this is a locked private key; ask its owner for the public one");
}

/**
 * The keysets in a file of kaon, SSH or PEM keys, at least one. A locked one is unlocked, which may ask for its
 * passphrase; with `publicOnly`, that happens only if its public part is locked too.
 */
export async function parseKeyFile(cli: Cli, file: KeyFile, { publicOnly = false } = {}): Promise<Keyset[]> {
  try {
    if (file.fetched) return (await parseAnyKind(cli, file, refuseToUnlock, true)).map((keyset) => keyset.public);
    return await cli.keyPassphrase.existing(file.name, (passphrase) => parseAnyKind(cli, file, passphrase, publicOnly));
  } catch (error) {
    if (!(error instanceof KaonError) || hasCode(error, "PASSPHRASE_REQUIRED")) throw error;
    throw within(printable(file.name), error);
  }
}
