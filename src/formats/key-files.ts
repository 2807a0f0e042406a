import { toBytes } from "../encoding/bytes.ts";
import { ByteReader } from "../encoding/reader.ts";
import { type Passphrase, passphraseText } from "../envelope/passphrase.ts";
import { hasCode, KaonError } from "../errors.ts";
import { type Keyset, PrivateKeyset } from "../keyset/private-keyset.ts";
import { PublicKeyset } from "../keyset/public-keyset.ts";
import { describeKey } from "../keyset/rules.ts";
import { ForeignKey, type Unlock } from "./foreign-key.ts";
import { isSshKeyFile, parseSshKeys } from "./ssh.ts";
import { detect } from "./table.ts";

/** The content of a key file, as its tool wrote it, or a keyset from `parseSshKeys`. */
export type ForeignKeyInput = Uint8Array | string | Keyset;

/** Only these files hold keysets that other tools can use. A kaon keyset is not one, so it stays locked. */
export async function isSshOrPem(bytes: Uint8Array): Promise<boolean> {
  const format = (await detect(ByteReader.of(bytes), { unnamed: true }))?.format ?? "ssh";
  return format === "ssh" && isSshKeyFile(bytes);
}

/** `option` names the option that would have supplied it. */
export function unlockWith(passphrase: Passphrase | undefined, option: string): Unlock {
  return (use) =>
    use(async () => {
      const text = await passphraseText(passphrase);
      if (!text) throw new KaonError("PASSPHRASE_REQUIRED", `a passphrase is needed; pass \`${option}\``);
      return text;
    });
}

function keyOf(input: ForeignKeyInput, name: string, unlock: Unlock): ForeignKey {
  if (input instanceof PublicKeyset || input instanceof PrivateKeyset) {
    return new ForeignKey({
      name: describeKey(input.public),
      unlock,
      publicKeysets: async () => [input.public],
      privateKeysets: async () => (input.isPrivate ? [input] : []),
    });
  }
  const bytes = toBytes(input);
  const parse = async (options: { passphrase?: Passphrase; publicOnly?: boolean }): Promise<Keyset[]> =>
    (await isSshOrPem(bytes)) ? parseSshKeys(bytes, { ...options, onSkip() {} }) : [];
  let unlocking: Promise<Keyset[]> | undefined;
  function unlocked(): Promise<Keyset[]> {
    unlocking ??= unlock((passphrase) => parse({ passphrase }));
    return unlocking;
  }
  // A locked PEM key hides its public part too.
  const unlockIfNeeded = (error: unknown) =>
    hasCode(error, "PASSPHRASE_REQUIRED") ? unlocked() : Promise.reject(error);
  return new ForeignKey({
    ...{ name, bytes, unlock },
    publicKeysets: async () => (await parse({ publicOnly: true }).catch(unlockIfNeeded)).map((key) => key.public),
    privateKeysets: async () => (await unlocked()).filter((keyset) => keyset.isPrivate),
  });
}

/** The keys of one of the library's options. */
export function keysOf(inputs: readonly ForeignKeyInput[] | undefined, option: string, passphrase?: Passphrase) {
  if (inputs === undefined) return [];
  if (!Array.isArray(inputs) || inputs.length === 0) {
    throw new KaonError("USAGE", `\`${option}\` must list at least one key`);
  }
  return inputs.map((input, index) => keyOf(input, `${option}[${index}]`, unlockWith(passphrase, "keyPassphrase")));
}
