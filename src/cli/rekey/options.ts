import { KaonError } from "../../errors.ts";
import type { ForeignFormat } from "../../formats/format.ts";
import { askedOnce } from "../../message/rekey.ts";
import type { KeyReference } from "../../message/rekey-plan.ts";
import type { RekeyTreeOptions } from "../../node/rekey/rekey-files.ts";
import type { Via } from "../../node/rekey/via.ts";
import type { Cli } from "../cli.ts";
import { checkNewText } from "../files.ts";
import { foreignOpener, onlyKeysets } from "../foreign/keys.ts";
import { approvalsOf, quorumOf } from "../quorum.ts";

type Lists = Record<
  "key" | "recipient" | "add" | "remove" | "only-to" | "from" | "holder" | "approval",
  string[] | undefined
>;
type Switches = Record<
  "keep-passphrase" | "hide-recipients" | "allow-unverified" | "allow-classical" | "allow-forwarded",
  boolean | undefined
>;
type Texts = Record<"cipher" | "context" | "resign" | "via-command", string | undefined> & {
  via: "gpg" | undefined;
  "only-format": "kaon" | ForeignFormat | undefined;
  format: ForeignFormat | undefined;
  quorum: number | undefined;
};

async function referencesByWord(cli: Cli, words: readonly string[] = []): Promise<Map<string, KeyReference[]>> {
  const found = new Map<string, KeyReference[]>();
  for (const word of words) found.set(word, await cli.keys.references([word]));
  return found;
}

/** What `--remove` asked for, beside the library's options. */
export type RekeyRequest = RekeyTreeOptions & { removals: Map<string, KeyReference[]> };

function viaOf({ via, "via-command": command, "only-format": format }: Texts): Via | undefined {
  if (command === undefined) return via;
  if (command.trim() === "") throw new KaonError("USAGE", "--via-command is empty; give the command that decrypts");
  if (format && format !== "kaon") return { command, format };
  throw new KaonError("USAGE", "--via-command needs --only-format, with the other tool whose files the command opens");
}

export async function rekeyOptionsOf(cli: Cli, flags: Lists & Switches & Texts): Promise<RekeyRequest> {
  const via = viaOf(flags);
  // Another tool's file has no context yet, so this one is new to it.
  const checkContext = () => checkNewText(flags.context ?? "", "--context");
  if (via) checkContext();
  const recipients = async (words: string[] | undefined) => words && cli.keys.recipients(words);
  const keys = await cli.keys.resolve(flags.key);
  const from = await cli.keys.resolve(flags.from);
  const signers = await cli.keys.resolve(flags.resign === undefined ? [] : [flags.resign]);
  const { format } = flags;
  const kaonSigners = await onlyKeysets(from, format);
  const passphrase = askedOnce(() => cli.messagePassphrase.get("the message"));
  const allowUnverified = flags["allow-unverified"];
  const opener = foreignOpener(cli, { keys, from, allowUnverified, unlock: (use) => use(passphrase) });
  const to = await recipients(flags.recipient);
  const quorum = await quorumOf(cli, flags);
  const removals = await referencesByWord(cli, flags.remove);
  return {
    ...cli.common,
    // A demand that only another tool's key could meet is still a demand.
    from: from.length > 0 && kaonSigners.length === 0 ? () => undefined : await cli.keys.demanded(kaonSigners),
    keyring: cli.keyring,
    keys: await cli.keys.identitiesOf(await onlyKeysets(keys, format)),
    passphrase,
    approvals: await approvalsOf(cli, flags.approval),
    to: quorum ? [...(to ?? []), quorum] : to,
    add: await recipients(flags.add),
    removals,
    remove: [...removals.values()].flat(),
    refuseForwarded: from.length > 0 && !flags["allow-forwarded"],
    onlyTo: flags["only-to"] && [...(await referencesByWord(cli, flags["only-to"])).values()].flat(),
    resign: signers.length > 0 ? await cli.keys.signer(signers) : undefined,
    keepPassphrase: flags["keep-passphrase"],
    hideRecipients: flags["hide-recipients"],
    allowClassical: flags["allow-classical"],
    cipher: flags.cipher,
    defaultCipher: cli.config.cipher,
    context: flags.context,
    ...{ format, via, allowUnverified, onlyFormat: flags["only-format"] },
    protect: [...keys, ...signers].flatMap((named) => ("file" in named && !named.file.fetched ? named.file.name : [])),
    openForeign(input, tool, provisional) {
      checkContext();
      return opener(input, tool, { provisional });
    },
  };
}
