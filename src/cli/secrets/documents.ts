import type { PrivateKey } from "../../keyset/private-keyset.ts";
import { SecretsFile } from "../../node/secrets/secrets-file.ts";
import type { SecretsDocument } from "../../secrets/document.ts";
import { compareNames } from "../../secrets/names.ts";
import type { ValueOptions } from "../../secrets/opener.ts";
import type { PlainValues } from "../../secrets/plain/entries.ts";
import type { Cli } from "../cli.ts";

interface DocumentFlags {
  key?: string[] | string | undefined;
  pin?: string | undefined;
  "allow-rollback"?: boolean | undefined;
}

interface ReadingFlags extends DocumentFlags {
  from?: string[] | undefined;
  "allow-unverified"?: boolean | undefined;
  only?: string[] | undefined;
  except?: string[] | undefined;
}

/** The secrets document that a command names. */
export async function secretsFile(cli: Cli, path: string, flags: DocumentFlags = {}): Promise<SecretsFile> {
  const keys = await cli.keys.resolve([flags.key ?? []].flat());
  return new SecretsFile(cli.keys, path, { keys, pin: flags.pin, allowRollback: flags["allow-rollback"] });
}

/** What the flags ask of each value's signature. */
export async function signatureRules(cli: Cli, flags: ReadingFlags): Promise<ValueOptions> {
  return { from: await cli.keys.demanded(flags.from), allowUnverified: flags["allow-unverified"] };
}

/** The values that the flags choose from a document. */
export async function readValues(cli: Cli, path: string, flags: ReadingFlags): Promise<PlainValues> {
  const file = await secretsFile(cli, path, flags);
  return file.readValues({ ...(await signatureRules(cli, flags)), only: flags.only, except: flags.except });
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
