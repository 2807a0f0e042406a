import { checkArguments } from "../../arguments.ts";
import type { Passphrase } from "../../envelope/passphrase.ts";
import { KaonError } from "../../errors.ts";
import { decryptAs } from "../../formats/foreign.ts";
import type { ForeignKeyInput } from "../../formats/key-files.ts";
import { checkOptions } from "../../keyset/options.ts";
import { askedOnce } from "../../message/rekey.ts";
import { type RekeyedFile, type RekeyTreeOptions, rekeyTree } from "./rekey-files.ts";
import type { ForeignOpener } from "./rekeyer.ts";

export interface RekeyFilesOptions extends Omit<RekeyTreeOptions, "openForeign" | "allowUnverified"> {
  /** For the files of other tools, which also need `to`. */
  foreign?:
    | {
        keys?: readonly ForeignKeyInput[] | undefined;
        /** For those of `keys` that are locked. */
        keyPassphrase?: Passphrase | undefined;
        /** Demands a signature by one of these keys. */
        from?: readonly ForeignKeyInput[] | undefined;
        /** Converts a file though its signer is unknown, to gpg too. */
        allowUnverified?: boolean | undefined;
      }
    | undefined;
}

async function foreignOpener({
  foreign = {},
  keys,
  from,
  requireSignature,
  passphrase,
  policy,
  trust,
  keyring,
  resign,
}: RekeyFilesOptions): Promise<ForeignOpener> {
  const { keysOf, unlockWith } = await import("../../formats/key-files.ts");
  const access = {
    keys: keysOf(foreign.keys, "foreign.keys", foreign.keyPassphrase),
    keysets: keys,
    from: keysOf(foreign.from, "foreign.from"),
    unlock: unlockWith(passphrase, "passphrase"),
    allowUnverified: foreign.allowUnverified && !resign,
    policy,
    trust: trust ?? keyring,
  };
  return async (input, format, provisional) => {
    if ((from || requireSignature) && !foreign.from)
      throw new KaonError("WRONG_SIGNER", "`from` cannot have signed this; pass `foreign.from`");
    return decryptAs(input, format, { ...access, provisional });
  };
}

/**
 * `rekey` for files and trees, in place. Each file is replaced atomically, once all of it has authenticated. One
 * failure stops no other file, so look at each result's `error`.
 *
 * @example
 * const results = await rekeyFiles(["backups"], { keys: [oldKey], to: [newKey.public] });
 * const failed = results.filter((result) => result.error);
 * await rekeyFiles(["gpg-archive"], { via: "gpg", to: [newKey.public] });
 */
export async function rekeyFiles(paths: readonly string[], options: RekeyFilesOptions): Promise<RekeyedFile[]> {
  checkArguments({ options });
  checkOptions(options, "rekey");
  const once = { ...options, passphrase: options.passphrase && askedOnce(options.passphrase) };
  const { allowUnverified, from } = options.foreign ?? {};
  const requireSignature = options.requireSignature || (!!options.via && !!from);
  return rekeyTree(paths, { ...once, allowUnverified, requireSignature, openForeign: await foreignOpener(once) });
}
