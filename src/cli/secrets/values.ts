import type { PrivateKey } from "../../keyset/private-keyset.ts";
import type { SecretsDocument } from "../../secrets/document.ts";
import { compareNames, listNames } from "../../secrets/names.ts";
import type { ValueOptions } from "../../secrets/opener.ts";
import type { PlainValues } from "../../secrets/plain/entries.ts";
import type { Cli } from "../cli.ts";
import { type DocumentFlags, SecretsFile } from "./documents.ts";

export interface ReadingFlags extends DocumentFlags {
  from?: string[] | undefined;
  "allow-unverified"?: boolean | undefined;
  only?: string[] | undefined;
  except?: string[] | undefined;
}

/** What the flags ask of each value's signature. */
export async function signatureRules(
  cli: Cli,
  flags: Pick<ReadingFlags, "from" | "allow-unverified">,
): Promise<ValueOptions> {
  return { from: await cli.keys.demanded(flags.from), allowUnverified: flags["allow-unverified"] };
}

/** Decrypts all of the values or none, and says which were signed. */
export async function decryptAll(
  cli: Cli,
  document: SecretsDocument,
  names: readonly string[],
  rules?: ValueOptions,
): Promise<{ values: PlainValues; signed: Set<string> }> {
  document.checkUsable(names);
  const values: PlainValues = new Map();
  const signed = new Set<string>();
  const warned = new Map<string, string[]>();
  for (const name of names) {
    const { data, signer, warnings } = await document.get(name, rules);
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
  const rules = await signatureRules(cli, flags);
  const document = await file.read();
  const names = [...new Set(flags.only ?? document.names)].filter((name) => !flags.except?.includes(name));
  return (await decryptAll(cli, document, names, rules)).values;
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
