import { armor } from "../../encoding/armor-writer.ts";
import { currentTime } from "../../encoding/time.ts";
import type { PrivateKey } from "../../keyset/private-keyset.ts";
import { writeDetached } from "../../message/detached.ts";
import type { NamedKey } from "../../node/keys/key-source.ts";
import { chooseAmong } from "../../node/keys/resolve.ts";
import { successorsOf } from "../../trust/trust.ts";
import type { Cli } from "../cli.ts";
import { GIT_PURPOSE, writeStatus } from "./status-lines.ts";

/** Git's config names a key for years, so follow the user's own rotations from it. */
async function latestOwn(cli: Cli, named: NamedKey): Promise<NamedKey> {
  if (!("keyset" in named)) return named;
  const chain = [named.keyset, ...(await successorsOf(cli.keys.trust, named.keyset))];
  const own = chain.filter(({ fingerprint }) => cli.keyring.own().includes(fingerprint));
  return { keyset: own.at(-1) ?? named.keyset };
}

/** Without `user.signingKey`, git passes the committer, as in `Alice <alice@example.org>`. */
async function keyFor(cli: Cli, word: string): Promise<PrivateKey> {
  const email = /<([^<>]+)>$/.exec(word)?.[1];
  const own = email === undefined ? [] : (await cli.keyring.find(email)).filter((entry) => entry.private);
  const names =
    email === undefined ? await cli.keys.resolve([word]) : [await chooseAmong(cli.keys.context, email, own)];
  return cli.keys.signer(await Promise.all(names.map((named) => latestOwn(cli, named))));
}

/** Signs stdin to stdout. */
export async function signForGit(cli: Cli, word: string, statusFd: number): Promise<void> {
  const { reader } = await cli.files.openInput("-");
  const key = await keyFor(cli, word);
  const now = currentTime();
  const packet = await writeDetached(reader, { ...cli.common, key, now, purpose: GIT_PURPOSE }, cli.files.pool);
  cli.terminal.writeRaw(armor(packet, "SIGNED MESSAGE"));
  // Older releases of git look for SIG_CREATED only after a line break. The zeros stand for OpenPGP's algorithms.
  writeStatus(statusFd, ["BEGIN_SIGNING", `SIG_CREATED D 0 0 00 ${now} ${key.public.fingerprint}`]);
}
