import { quoted } from "../../encoding/text.ts";
import { KaonError } from "../../errors.ts";
import type { PublicKeyset } from "../../keyset/public-keyset.ts";
import { describeKey } from "../../keyset/rules.ts";
import { isCalled } from "../../node/keyring/match.ts";
import type { SecretsFile } from "../../node/secrets/secrets-file.ts";
import type { SecretsDocument } from "../../secrets/document.ts";
import type { MemberChange } from "../../secrets/membership.ts";
import type { Cli } from "../cli.ts";
import { countOf } from "../count.ts";
import { spaced, trustOf } from "../key-display.ts";
import { table } from "../terminal.ts";

export const isAmong = (keysets: readonly PublicKeyset[], { fingerprint }: PublicKeyset): boolean =>
  keysets.some((keyset) => keyset.fingerprint === fingerprint);

/** A member need not be in the keyring, since the document has every member's keyset. */
export async function membersCalled(cli: Cli, members: readonly PublicKeyset[], word: string): Promise<PublicKeyset[]> {
  const matches = members.filter((member) => isCalled(member, word));
  if (matches.length > 1) {
    const list = matches.map(describeKey).join("; ");
    throw new KaonError(
      "USAGE",
      `${quoted(word)} matches ${matches.length} members: ${list}. Name the one you mean by its id`,
    );
  }
  if (matches.length === 1) return matches;
  return cli.keys.publicKeys([word]).catch((error) => {
    if (!(error instanceof KaonError && error.code === "NO_KEY")) throw error;
    throw new KaonError("USAGE", `no member matches ${quoted(word)}; see \`kaon secrets members list\``);
  });
}

export async function memberTable(cli: Cli, document: SecretsDocument): Promise<string[]> {
  const rows = (await document.members()).map((member) => {
    const entry = cli.keyring.describe(member);
    return [
      member.fingerprint,
      entry.status,
      trustOf(entry),
      describeKey(member) + (entry.postQuantum ? "" : ", NOT post-quantum"),
    ];
  });
  return [...table(rows), `State: ${spaced(document.state)}`];
}

/** Makes one signed change, and says what it did. */
export async function changeMembers(
  cli: Cli,
  file: SecretsFile,
  plan: (members: PublicKeyset[]) => Promise<MemberChange>,
): Promise<void> {
  const { document, result: before } = await file.update(async (document) => {
    const before = { members: await document.members(), key: document.key, state: document.state };
    const change = await plan(before.members);
    const leaving = change.remove?.map((keyset) => keyset.public) ?? [];
    file.checkMembers(before.members.filter((member) => !isAmong(leaving, member) && member.status === "active"));
    await document.changeMembers(change);
    return before;
  });
  const { terminal } = cli;
  const members = await document.members();
  const joined = members.filter((member) => !isAmong(before.members, member));
  const left = before.members.filter((member) => !isAmong(members, member));
  const hasNewKey = before.key.id !== document.key.id;
  for (const member of joined) terminal.success(`Added ${describeKey(member)}.`);
  for (const member of left) terminal.success(`Removed ${describeKey(member)}.`);
  if (hasNewKey) terminal.success(`Encrypted ${countOf(document.names.length, "value")} to a new key.`);
  else if (joined.length === 0) {
    terminal.note(
      before.state === document.state ? "Already a member; nothing changed." : "Stored a newer copy of the keys.",
    );
  }
  if (left.length > 0) {
    terminal.warn(
      "the old values remain readable to a removed key in git history; change each secret at its source, and set it again",
    );
  }
}
