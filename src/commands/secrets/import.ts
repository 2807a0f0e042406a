import type { Cli } from "../../cli/cli.ts";
import { Args, defineCommand, Flags } from "../../cli/command.ts";
import { countOf } from "../../cli/count.ts";
import { inFile, SecretsFile } from "../../cli/secrets/documents.ts";
import * as secrets from "../../cli/secrets/flags.ts";
import { storeValues } from "../../cli/secrets/values.ts";
import { equalBytes } from "../../encoding/bytes.ts";
import { decodeText } from "../../encoding/text.ts";
import { KaonError } from "../../errors.ts";
import { isSealFile, openSealFile } from "../../formats/seal.ts";
import type { PrivateKey } from "../../keyset/private-keyset.ts";
import type { SecretsDocument } from "../../secrets/document.ts";
import { listNames } from "../../secrets/names.ts";
import type { PlainValues } from "../../secrets/plain/entries.ts";
import { guessFormat, PLAIN_FORMATS, readPlain } from "../../secrets/plain/formats.ts";
import { checkFileIsClear } from "../../secrets/plain/still-encrypted.ts";
import { isSecretsDocument } from "../../secrets/recognise.ts";

async function readSealed(cli: Cli, text: string, keyPath: string | undefined) {
  if (keyPath === undefined)
    throw new KaonError("NO_KEY", "this is a file of seal's; name its private key with --seal-key");
  const values = await openSealFile(text, await cli.files.readSmall(keyPath, "the seal key"));
  cli.terminal.warn("seal's files do not show who wrote a value, nor tie it to its name; check what you imported");
  return values;
}

/** The names that have these very values already, signed as they would be. Undefined if no key at hand can tell. */
async function unchangedAmong(document: SecretsDocument, values: PlainValues, signWith: PrivateKey | undefined) {
  const orUndefined = (error: unknown) => (error instanceof KaonError ? undefined : Promise.reject(error));
  const names = [...values.keys()].filter((name) => document.status(name) === "ok");
  if (names.length > 0 && !(await document.opener().catch(orUndefined))) return undefined;
  const unchanged = new Set<string>();
  for (const name of names) {
    const stored = await document.get(name).catch(orUndefined);
    if (!stored || stored.warnings.length > 0 || !equalBytes(stored.data, values.get(name) as Uint8Array)) continue;
    if (!signWith || stored.signer?.fingerprint === signWith.public.fingerprint) unchanged.add(name);
  }
  return unchanged;
}

export default defineCommand({
  summary: "Store the values of a .env, JSON, YAML or seal file",
  description:
    "Nothing is expanded or retyped, and an ambiguous or repeated entry stops the whole import. Values of the same names are replaced; with a member's key at hand, only those that differ.",
  examples: [
    { description: "Import a .env file:", command: "kaon secrets import secrets.yaml .env" },
    {
      description: "Import a file of seal's:",
      command: "kaon secrets import secrets.yaml sealed.yaml --seal-key seal.key",
    },
  ],
  args: { file: secrets.file, plainfile: Args.string({ description: "The values; - is stdin", required: true }) },
  flags: {
    format: Flags.option({ options: PLAIN_FORMATS })({ summary: "Its format, where the name and content do not tell" }),
    "seal-key": Flags.string({ summary: "The private key that opens a file of seal's", helpValue: "FILE" }),
    sign: secrets.sign,
    key: Flags.string({
      char: "k",
      summary: "Sign with this key; for a file of seal's without --seal-key, its private key",
      helpValue: "KEY",
    }),
    pin: secrets.pin,
  },

  async run({ args, flags }, cli) {
    const bytes = await cli.files.readSmall(args.plainfile, "the file to import");
    const text = await inFile(args.plainfile, () => {
      checkFileIsClear(bytes);
      return decodeText(bytes, "it");
    });
    const isSealed = isSealFile(text);
    const key = isSealed && flags["seal-key"] === undefined ? undefined : flags.key;
    const values = await inFile(args.plainfile, () => {
      if (isSecretsDocument(bytes))
        throw new KaonError(
          "USAGE",
          "it is encrypted; name the document first and the plain file second, or pipe `kaon secrets export` of it into this",
        );
      if (isSealed) return readSealed(cli, text, flags["seal-key"] ?? flags.key);
      return readPlain(text, flags.format ?? guessFormat(args.plainfile, text), (warning) =>
        cli.terminal.warn(warning),
      );
    });

    const file = await SecretsFile.named(cli, args.file, { key, pin: flags.pin });
    const signWith = flags.sign || key !== undefined ? await cli.keys.signer(file.keys) : undefined;
    file.useKeysAtHand(signWith);
    const { result } = await file.update(async (document) => {
      const unchanged = await unchangedAmong(document, values, signWith);
      const changed = new Map([...values].filter(([name]) => !unchanged?.has(name)));
      const replaced = document.names.filter((name) => changed.has(name));
      await storeValues(cli, file, document, changed, signWith);
      return { replaced, kept: unchanged?.size };
    });
    const replacing = result.replaced.length > 0 ? `, replacing ${listNames(result.replaced)}` : "";
    cli.terminal.success(
      `Imported ${countOf(values.size, "value")}${replacing}${result.kept ? `; ${result.kept} unchanged` : ""}.`,
    );
    if (result.kept === undefined)
      cli.terminal.note("No member's key is unlocked to compare the values, so each got a new line.");
  },
});
