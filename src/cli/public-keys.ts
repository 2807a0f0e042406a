import { KaonError } from "../errors.ts";
import { distinctKeysets } from "../keyset/lookup.ts";
import type { PublicKeyset } from "../keyset/public-keyset.ts";
import { describeKey } from "../keyset/rules.ts";
import type { DecryptOptions } from "../message/admit.ts";
import type { Cli } from "./cli.ts";
import { parseKeyFile } from "./key-files.ts";
import type { NamedKey } from "./key-words.ts";

/** A key file may be older than the keyring's copy, and must not hide a revocation. */
export async function withKeyringCopy(cli: Cli, keyset: PublicKeyset): Promise<PublicKeyset> {
  return (await cli.keyring.get(keyset.fingerprint))?.merge(keyset) ?? keyset;
}

export async function publicKeysOf(cli: Cli, named: NamedKey): Promise<PublicKeyset[]> {
  if ("keyset" in named) return [named.keyset];
  return Promise.all(
    distinctKeysets(await parseKeyFile(cli, named.file, { publicOnly: true })).map((keyset) =>
      withKeyringCopy(cli, keyset),
    ),
  );
}

const isDistrusted = (cli: Cli, keyset: PublicKeyset): boolean => cli.keyring.describe(keyset).trust === "never";

function checkNotDistrusted(cli: Cli, keyset: PublicKeyset): PublicKeyset {
  if (!isDistrusted(cli, keyset)) return keyset;
  throw new KaonError(
    "DISTRUSTED",
    `you marked ${describeKey(keyset)} as never to be trusted; \`kaon key trust\` changes that`,
  );
}

/** The keysets to encrypt to. */
export async function recipientsOf(cli: Cli, names: readonly NamedKey[]): Promise<PublicKeyset[]> {
  const keysets: PublicKeyset[] = [];
  for (const named of names) keysets.push(...(await publicKeysOf(cli, named)));
  return distinctKeysets(keysets).map((keyset) => checkNotDistrusted(cli, keyset));
}

/** With the keysets that replaced it, as far as the user has confirmed each step. */
async function withSuccessors(cli: Cli, keyset: PublicKeyset): Promise<PublicKeyset[]> {
  const chain = [keyset];
  for (const member of chain) {
    const next = member.successor && (await cli.keyring.confirmedSuccessor(member.fingerprint));
    if (next && !chain.some(({ fingerprint }) => fingerprint === next.fingerprint)) chain.push(next);
  }
  return chain;
}

/**
 * The library's options for who may have signed: the keys of `--from`, or else anyone in the keyring. A distrusted
 * signer is refused, or with `allowUnverified` treated as unknown.
 */
export async function signerOptions(
  cli: Cli,
  from: readonly NamedKey[],
  allowUnverified = false,
): Promise<Pick<DecryptOptions, "from" | "signers" | "predecessors"> & { accountsOf(fingerprint: string): string[] }> {
  const demanded: PublicKeyset[] = [];
  const accounts = new Map<string, string[]>();
  const accountsOf = (fingerprint: string): string[] => accounts.get(fingerprint) ?? [];
  for (const named of from) {
    const account = "file" in named && named.file.account;
    for (const keyset of await publicKeysOf(cli, named)) {
      demanded.push(...(await withSuccessors(cli, keyset)));
      // One person can add any number of keys to an account, and so must not meet a threshold alone.
      if (account) accounts.set(keyset.fingerprint, [...accountsOf(keyset.fingerprint), account]);
    }
    if ("earlier" in named) demanded.push(...named.earlier);
  }
  const known = distinctKeysets(demanded);
  async function find(fingerprint: string): Promise<PublicKeyset | undefined> {
    const keyset =
      from.length > 0 ? known.find((key) => key.fingerprint === fingerprint) : await cli.keyring.get(fingerprint);
    if (!keyset || (allowUnverified && from.length === 0 && isDistrusted(cli, keyset))) return undefined;
    return checkNotDistrusted(cli, keyset);
  }
  return {
    ...(from.length > 0 ? { from: find } : { signers: find }),
    accountsOf,
    predecessors: async (fingerprint) =>
      (await cli.keyring.confirmedSuccessor(fingerprint)) && cli.keyring.get(fingerprint),
  };
}
