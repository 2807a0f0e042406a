import type { Cli } from "../../cli/cli.ts";
import { Args, defineCommand, Flags } from "../../cli/command.ts";
import * as shared from "../../cli/flags.ts";
import { withHint } from "../../cli/hints.ts";
import { tellOfImport } from "../../cli/keys/news.ts";
import { unlockKeyFile } from "../../cli/keys/own-key.ts";
import { canPrompt } from "../../cli/prompt.ts";
import { quoted } from "../../encoding/text.ts";
import { hasCode, KaonError } from "../../errors.ts";
import type { Keyset, PrivateKeyset } from "../../keyset/private-keyset.ts";
import { describeKey } from "../../keyset/rules.ts";
import type { Merged } from "../../node/keyring/keyset-files.ts";
import { asHexName } from "../../node/keyring/match.ts";
import { readKeyFile } from "../../node/keys/key-files.ts";
import { checkWord, isPlainWord } from "../../node/keys/resolve.ts";
import { trustRefusal } from "../../trust/trust.ts";

interface Arrival {
  keyset: Keyset;
  /** What locked it, if anything. */
  passphrase: string | null;
}

function wholeFingerprint(typed: string): string {
  const hex = asHexName(typed);
  if (hex?.length === 64) return hex;
  throw new KaonError(
    "USAGE",
    `${quoted(typed)} is not a fingerprint; give all 64 hex digits, as an id vouches for nothing`,
  );
}

async function read(cli: Cli, source: string): Promise<Arrival[]> {
  checkWord(cli.keys.context, source);
  // No name is looked up, since what is to be imported is not in the keyring yet.
  const [named] = isPlainWord(cli.keys.context, source)
    ? [{ file: await readKeyFile(cli.keys.context, source) }]
    : await cli.keys.resolve([source]);
  if (!named || !("file" in named))
    throw new KaonError("USAGE", "that key is kept elsewhere, and has no file to import");
  const { file } = named;
  const { keysets, passphrase } = await unlockKeyFile(cli, file);
  return keysets.map((keyset) => ({ keyset, passphrase }));
}

/** No new key gets in beside those that were checked. A known one may still bring news, such as its rotation. */
function checked(cli: Cli, arrivals: readonly Arrival[], fingerprints: readonly string[]): Arrival[] {
  const found = arrivals.map(({ keyset }) => keyset.fingerprint);
  const missing = fingerprints.find((fingerprint) => !found.includes(fingerprint));
  if (missing) {
    const actual = found.length === 1 ? `the key's fingerprint is ${found[0]}, not` : "no key has the fingerprint";
    throw new KaonError(
      "WRONG_SIGNER",
      `${actual} ${missing}, so nothing was imported; ask its owner for the key again`,
    );
  }
  return arrivals.flatMap(({ keyset, passphrase }) => {
    if (fingerprints.includes(keyset.fingerprint)) return { keyset, passphrase };
    if (cli.keyring.store.has("public", keyset.fingerprint)) return { keyset: keyset.public, passphrase };
    cli.terminal.warn(`left out ${describeKey(keyset.public)}, which --fingerprint does not name`);
    return [];
  });
}

/** Whether the keyring has this private keyset in a file that is sound, as far as that shows without unlocking. */
function isHeld({ keyring }: Cli, { fingerprint }: PrivateKeyset): Promise<boolean> {
  return keyring.unlock(fingerprint).then(
    () => true,
    (error) => hasCode(error, "PASSPHRASE_REQUIRED"),
  );
}

async function firstLock(cli: Cli, keyset: PrivateKeyset, unprotected: boolean): Promise<string | null> {
  if (unprotected || !(cli.keyPassphrase.isGiven || canPrompt())) return null;
  return cli.keyPassphrase.choose(`the PRIVATE keyset ${describeKey(keyset.public)}`);
}

async function storePrivate(cli: Cli, keyset: PrivateKeyset, passphrase: string | null): Promise<void> {
  await cli.keyring.addPrivate(keyset, { passphrase, imported: true });
  cli.terminal.warn(
    `imported a PRIVATE keyset: ${keyset.id} is now one of your own keys. ` +
      `If somebody else sent it, they hold it too: run \`kaon key delete ${keyset.id} --private\``,
  );
  if (passphrase === null) cli.terminal.warn(`it has no passphrase; set one with \`kaon key passwd ${keyset.id}\``);
}

export default defineCommand({
  summary: "Add keys to the keyring, or bring those in it up to date",
  description:
    "Importing changes trust only with --verified, and never removes a revocation. A locked private keyset keeps its passphrase. " +
    "If any file is faulty, nothing is imported.",
  examples: [
    { description: "Import a key, and see its fingerprint:", command: "kaon key import bob.pub" },
    {
      description: "Import it only if it has the fingerprint that its owner gave you:",
      command: 'kaon key import https://example.org/bob.pub --fingerprint "$FINGERPRINT"',
    },
  ],
  args: { source: Args.string({ description: "A key file, a URL or github:USER; stdin if absent or -" }) },
  variadic: true,
  flags: {
    fingerprint: shared.repeatable("Import only the key with this fingerprint, and fail without it", "FPR"),
    verified: Flags.boolean({
      summary: "Its owner gave you that fingerprint, so mark the key verified",
      dependsOn: ["fingerprint"],
    }),
    "no-passphrase": Flags.boolean({ summary: "Leave an unprotected private keyset so" }),
    force: Flags.boolean({ char: "f", summary: "Replace a private keyset that the keyring has already" }),
    json: shared.json,
  },

  async run({ argv, flags }, cli) {
    const fingerprints = flags.fingerprint?.map(wholeFingerprint);
    const offered: Arrival[] = [];
    for (const source of argv.length > 0 ? argv : ["-"]) offered.push(...(await read(cli, source)));
    const arrivals = fingerprints ? checked(cli, offered, fingerprints) : offered;

    // Every question comes before the first write.
    const secrets = new Map<PrivateKeyset, string | null>();
    for (const { keyset, passphrase } of arrivals) {
      if (!keyset.isPrivate) continue;
      if (flags.force || !(await isHeld(cli, keyset))) {
        secrets.set(keyset, passphrase ?? (await firstLock(cli, keyset, flags["no-passphrase"])));
      } else cli.terminal.note(`Kept the private keyset ${keyset.id} that you have; --force would replace it.`);
    }
    // The private keysets go first: a public one alone would take messages that its owner cannot open.
    const earlier = new Map<string, Merged["before"]>();
    for (const [keyset, passphrase] of secrets) {
      const { fingerprint } = keyset;
      if (!earlier.has(fingerprint))
        earlier.set(fingerprint, await cli.keyring.get(fingerprint).catch(() => undefined));
      await storePrivate(cli, keyset, passphrase);
    }
    const imported = (await cli.keyring.addAll(arrivals.map(({ keyset }) => keyset.public))).map(
      ({ before, after }) => ({
        before: earlier.has(after.fingerprint) ? earlier.get(after.fingerprint) : before,
        after,
      }),
    );
    for (const { after } of flags.verified ? imported : []) {
      if (!fingerprints?.includes(after.fingerprint)) continue;
      // A script that is run again must not undo what a person decided since.
      const refusal = await trustRefusal(after, { trust: cli.keys.trust });
      if (refusal) cli.terminal.warn(withHint(refusal));
      else await cli.keyring.setTrust(after.fingerprint, "verified");
    }
    await tellOfImport(cli, imported, fingerprints !== undefined);
    if (flags.json) cli.terminal.printJson(imported.map(({ after }) => cli.keyring.describe(after)));
  },
});
