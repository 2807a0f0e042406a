import type { KeysetLookup } from "../../keyset/lookup.ts";
import type { PrivateKey } from "../../keyset/private-keyset.ts";
import type { SecretsDocument } from "../../secrets/document.ts";
import { compareNames, listNames } from "../../secrets/names.ts";
import type { PlainValues } from "../../secrets/plain/entries.ts";
import type { Cli } from "../cli.ts";
import { type DocumentFlags, SecretsFile } from "./documents.ts";

export interface ReadingFlags extends DocumentFlags {
  from?: string[] | undefined;
  only?: string[] | undefined;
  except?: string[] | undefined;
}

/** The signers that --from demands, if it is given. */
export async function demandedSigners(cli: Cli, words: string[] | undefined): Promise<KeysetLookup | undefined> {
  return cli.keys.demanded(words);
}

/** Decrypts all of the values or none, and says which were signed. */
export async function decryptAll(
  cli: Cli,
  document: SecretsDocument,
  names: readonly string[],
  from?: KeysetLookup,
): Promise<{ values: PlainValues; signed: Set<string> }> {
  document.checkUsable(names);
  const values: PlainValues = new Map();
  const signed = new Set<string>();
  const warned = new Map<string, string[]>();
  for (const name of names) {
    const { data, signer, warnings } = await document.get(name, { from });
    values.set(name, data);
    if (signer) signed.add(name);
    for (const warning of warnings) warned.set(warning, [...(warned.get(warning) ?? []), name]);
  }
  for (const [warning, about] of warned) cli.terminal.warn(`${listNames(about)}: ${warning}`);
  return { values, signed };
}

/** The values that the flags choose from a document. */
export async function readValues(cli: Cli, path: string, flags: ReadingFlags): Promise<PlainValues> {
  const file = await SecretsFile.named(cli, path, flags);
  const from = await demandedSigners(cli, flags.from);
  const document = await file.read();
  const names = [...new Set(flags.only ?? document.names)].filter((name) => !flags.except?.includes(name));
  return (await decryptAll(cli, document, names, from)).values;
}

export async function storeValues(
  cli: Cli,
  file: SecretsFile,
  document: SecretsDocument,
  values: PlainValues,
  signWith: PrivateKey | undefined,
): Promise<void> {
  if (values.size > 0) file.checkMembers(await document.members());
  for (const [index, [name, value]] of [...values].sort(([a], [b]) => compareNames(a, b)).entries()) {
    await document.set(name, value, { signWith, cipher: cli.config.cipher });
    if (index === 0) document.checkRoom(values, name);
  }
}
