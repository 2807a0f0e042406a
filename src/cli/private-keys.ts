import { printable, quoted } from "../encoding/text.ts";
import { hasCode, KaonError } from "../errors.ts";
import type { PrivateKey } from "../keyset/private-keyset.ts";
import { keyIdOf, type PublicKeyset } from "../keyset/public-keyset.ts";
import { describeKey } from "../keyset/rules.ts";
import type { KeyResolver, RecipientInfo } from "../message/open-envelope.ts";
import type { Cli } from "./cli.ts";
import { parseKeyFile } from "./key-files.ts";
import { chooseAmong, labelOf, type NamedKey } from "./key-words.ts";
import { withKeyringCopy } from "./public-keys.ts";
import type { SshFolderKey } from "./ssh-folder.ts";
import { keyringKey } from "./unlock.ts";

/** The user's own key, where none is named. A setting can choose only among the keyring's private keysets. */
export async function defaultKeyset(cli: Cli): Promise<PublicKeyset> {
  const { keyring, config } = cli;
  const word = config.defaultKey ?? keyring.defaultKey();
  if (word !== undefined) {
    const matches = (await keyring.find(word)).filter((entry) => entry.private);
    if (matches.length > 0) return (await chooseAmong(cli, word, matches)).keyset;
    const source = printable(config.sources.get("defaultKey") ?? "the keyring");
    throw new KaonError(
      "NO_KEY",
      `the default key ${quoted(word)}, from ${source}, is not one of your private keysets; correct it`,
    );
  }
  const own = (await Promise.all(keyring.own().map((fingerprint) => keyring.find(fingerprint)))).flat();
  const [unlisted] = keyring.own().filter((fingerprint) => !own.some((entry) => entry.fingerprint === fingerprint));
  if (unlisted && own.length === 0) {
    const next = `repair it with \`kaon key import ${printable(keyring.store.path("private", unlisted))}\``;
    throw new KaonError("NO_KEY", `the public part of your key ${keyIdOf(unlisted)} is damaged or missing; ${next}`);
  }
  const active = own.filter(({ status }) => status === "active");
  const candidates = active.length > 0 ? active : own;
  if (candidates.length === 0)
    throw new KaonError("NO_KEY", "you have no key yet; run `kaon key generate`, or name a key file");
  if (candidates.length === 1) return (await chooseAmong(cli, "your key", candidates)).keyset;
  if (active.length === 0) {
    throw new KaonError(
      "USAGE",
      `none of your keys is active: ${own.map(labelOf).join(", ")}; name one, or run \`kaon key generate\``,
    );
  }
  throw new KaonError(
    "USAGE",
    `you have several keys: ${candidates.map(labelOf).join(", ")}; name one, or run \`kaon key default\``,
  );
}

/** The private keys that a word names, the current one first. A key file is unlocked here. */
export async function privateKeysOf(cli: Cli, named: NamedKey): Promise<PrivateKey[]> {
  if ("keyset" in named) {
    const own = [named.keyset, ...named.earlier].filter(({ fingerprint }) => cli.keyring.own().includes(fingerprint));
    if (own.length > 0) return own.map((keyset) => keyringKey(cli, keyset));
    throw new KaonError(
      "NO_KEY",
      `you have only the public part of ${describeKey(named.keyset)}; this needs its private keyset`,
    );
  }
  if (named.file.fetched) {
    throw new KaonError(
      "USAGE",
      `${printable(named.file.name)} is published, so it is no private key; name a file of your own`,
    );
  }
  const keysets = (await parseKeyFile(cli, named.file)).filter((keyset) => keyset.isPrivate);
  if (keysets.length === 0) {
    throw new KaonError("NO_KEY", `${printable(named.file.name)} is a public key; this needs the private one`);
  }
  return Promise.all(keysets.map(async (keyset) => keyset.merge(await withKeyringCopy(cli, keyset.public))));
}

/** The key of `-k`, or else the default one. */
export async function signingKeyOf(cli: Cli, names: readonly NamedKey[]): Promise<PrivateKey> {
  const [named = { keyset: await defaultKeyset(cli), earlier: [] }, ...others] = names;
  const keys = others.length > 0 ? [] : await privateKeysOf(cli, named);
  if (keys.length === 0 || ("file" in named && keys.length > 1)) {
    throw new KaonError("USAGE", "that names several keys, but only one can sign; name it by itself");
  }
  return keys[0] as PrivateKey;
}

function mayOpen(fingerprint: string, recipients: readonly RecipientInfo[]): boolean {
  return recipients.some(({ kem, id }) => (id === null ? kem !== "scrypt" : fingerprint.startsWith(id)));
}

/** Whether a stanza has this keyset's id, or is a hidden one of its KEM. */
function fits({ id, scheme }: PublicKeyset, recipients: readonly RecipientInfo[]): boolean {
  return recipients.some((recipient) => recipient.kem === scheme.kem.name && (recipient.id ?? id) === id);
}

/** An OpenSSH private key shows its public part, so one that is not a recipient need not be unlocked. */
async function isUnfitSshKey(named: NamedKey, recipients: readonly RecipientInfo[]): Promise<boolean> {
  if (!("file" in named) || named.file.fetched) return false;
  if (!Buffer.from(named.file.bytes).includes("OPENSSH PRIVATE KEY")) return false;
  const keysets = await (await import("./ssh-folder.ts")).peekSshKeys(named.file);
  return keysets?.some((keyset) => fits(keyset, recipients)) === false;
}

/** Offers the keys of `-k`, or else the keyring's and then those in ~/.ssh, and unlocks each only when its turn comes, and only once. */
export function decryptionKeysOf(cli: Cli, names: readonly NamedKey[]): KeyResolver {
  type Source = NamedKey | string | SshFolderKey;
  const loaded = new Map<Source, Promise<PrivateKey[]>>();
  let sshKeys: Promise<SshFolderKey[]> | undefined;
  const loadOwn = async (fingerprint: string): Promise<PrivateKey[]> => {
    const keyset = await cli.keyring.get(fingerprint).catch(() => undefined);
    // The private file holds the public keyset too, so a damaged public file locks nobody out.
    if (keyset) return [keyringKey(cli, keyset)];
    return [
      await cli.keyPassphrase.existing(`key ${keyIdOf(fingerprint)}`, (passphrase) =>
        cli.keyring.unlock(fingerprint, passphrase),
      ),
    ];
  };

  const load = async (source: Source): Promise<PrivateKey[]> => {
    if (typeof source === "string") return loadOwn(source);
    return "unlock" in source ? [await source.unlock()] : privateKeysOf(cli, source);
  };

  async function* sourcesFor(recipients: readonly RecipientInfo[]): AsyncGenerator<Source> {
    for (const named of names) if (!(await isUnfitSshKey(named, recipients))) yield named;
    if (names.length > 0) return;
    yield* cli.keyring.own().filter((fingerprint) => mayOpen(fingerprint, recipients));
    // No SSH key is post-quantum, so most messages give no reason to look.
    const { kems } = cli.config.registry;
    if (!recipients.some(({ kem }) => kems.some(({ name, postQuantum }) => name === kem && !postQuantum))) return;
    sshKeys ??= import("./ssh-folder.ts").then(({ sshFolderKeys }) => sshFolderKeys(cli));
    const fitting = (await sshKeys).filter((key) => fits(key.public, recipients));
    const isNamed = (key: SshFolderKey): number => Number(recipients.some(({ id }) => id === key.public.id));
    yield* fitting.sort((a, b) => isNamed(b) - isNamed(a));
  }

  return async function* (recipients) {
    const hasPassphrase = recipients.some(({ kem }) => kem === "scrypt");
    // A script that gave the message's passphrase, and named no key, must not be asked for a key's.
    if (names.length === 0 && hasPassphrase && cli.messagePassphrase.isGiven) return;
    let lockedOut: unknown;
    const skipIfLocked = (error: unknown): [] => {
      if (!hasCode(error, "WRONG_PASSPHRASE", "PASSPHRASE_REQUIRED")) throw error;
      lockedOut ??= error;
      return [];
    };
    for await (const source of sourcesFor(recipients)) {
      if (!loaded.has(source)) loaded.set(source, load(source));
      for (const key of (await loaded.get(source)?.catch(skipIfLocked)) ?? []) {
        const decapsulate = (ciphertext: Uint8Array): Promise<Uint8Array> =>
          key.decapsulate(ciphertext).catch((error) => {
            skipIfLocked(error);
            throw new KaonError("NO_KEY", "the key is locked");
          });
        yield { public: key.public, sign: (message) => key.sign(message), decapsulate };
      }
    }
    // One key that stays locked must not stop the others from being tried, but it is the reason if none fits.
    if (lockedOut && !(hasPassphrase && cli.messagePassphrase.isGiven)) throw lockedOut;
  };
}
