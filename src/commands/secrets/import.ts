import { Args, defineCommand, Flags } from "../../cli/command.ts";
import { countOf } from "../../cli/count.ts";
import { secretsFile, storeValues } from "../../cli/secrets/documents.ts";
import * as secrets from "../../cli/secrets/flags.ts";
import { readImport, templateChange } from "../../cli/secrets/importing.ts";
import { equalBytes } from "../../encoding/bytes.ts";
import { KaonError } from "../../errors.ts";
import type { PrivateKey } from "../../keyset/private-keyset.ts";
import type { SecretsDocument } from "../../secrets/document.ts";
import { listNames } from "../../secrets/names.ts";
import type { PlainValues } from "../../secrets/plain/entries.ts";
import { PLAIN_FORMATS } from "../../secrets/plain/formats.ts";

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
  summary: "Store the values of a .env, JSON, YAML, sops or seal file",
  description:
    "A nested value is named by its path, as db.auth.password. Nothing is expanded or retyped, and an ambiguous or repeated entry stops the whole import. Values of the same names are replaced; with a member's key at hand, only those that differ.",
  examples: [
    { description: "Import a .env file:", command: "kaon secrets import secrets.yaml .env" },
    {
      description: "Take the secrets out of Helm's values:",
      command: "kaon secrets import secrets.yaml values.yaml --match 'password|token' --template values.kaon.yaml",
    },
    {
      description: "Move from sops:",
      command: "kaon secrets import secrets.yaml old.sops.yaml --via sops --template values.kaon.yaml",
    },
    {
      description: "Import a file of seal's:",
      command: "kaon secrets import secrets.yaml sealed.yaml --seal-key seal.key",
    },
  ],
  args: { file: secrets.file, plainfile: Args.string({ description: "The values; - is stdin", required: true }) },
  flags: {
    format: Flags.option({ options: PLAIN_FORMATS })({ summary: "Its format, where the name and content do not tell" }),
    match: Flags.string({
      summary: "Store only the values in whose paths this is found, in any letter case",
      helpValue: "REGEX",
    }),
    template: Flags.string({
      summary: "Write the file again, with a reference in the place of each stored value",
      helpValue: "FILE",
    }),
    force: Flags.boolean({ char: "f", summary: "Replace the template if it exists" }),
    prefix: Flags.string({ summary: "Put this and a dot before each name", helpValue: "NAME" }),
    via: Flags.option({ options: ["sops"] as const })({ summary: "Have this program decrypt the file" }),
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
    const { values, template, selfReferences = [], usesKeyFlag } = await readImport(cli, args.plainfile, flags);
    const key = usesKeyFlag ? undefined : flags.key;
    const file = await secretsFile(cli, args.file, { key, pin: flags.pin });
    const signWith = flags.sign || key !== undefined ? await cli.keys.signer(file.keys) : undefined;
    const alongside = template === undefined ? [] : await templateChange(cli, args.file, template, flags);
    file.useKeysAtHand(signWith, cli.keyPassphrase.isGiven);
    const store = async (document: SecretsDocument) => {
      const unchanged = await unchangedAmong(document, values, signWith);
      const changed = new Map([...values].filter(([name]) => !unchanged?.has(name)));
      const replaced = document.names.filter((name) => changed.has(name));
      const lost = replaced.filter((name) => selfReferences.includes(name));
      if (lost.length > 0) {
        const fault = `${listNames(lost)} would be replaced by a reference to itself`;
        throw new KaonError("USAGE", `${fault}; import the plain file, and not its template`);
      }
      await storeValues(cli, file, document, changed, signWith);
      return { replaced, kept: unchanged?.size };
    };
    const { result } = await file.update(store, { alongside });
    const replacing = result.replaced.length > 0 ? `, replacing ${listNames(result.replaced)}` : "";
    cli.terminal.success(
      `Imported ${countOf(values.size, "value")}${replacing}${result.kept ? `; ${result.kept} unchanged` : ""}.`,
    );
    if (alongside.length > 0) cli.terminal.success(`Wrote ${flags.template}, which \`kaon secrets render\` fills in.`);
    if (result.kept === undefined)
      cli.terminal.note("No member's key is unlocked to compare the values, so each got a new line.");
  },
});
