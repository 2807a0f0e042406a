import { KaonError } from "../../errors.ts";
import type { Cli } from "../cli.ts";
import { Flags } from "../command.ts";
import { PassphraseSource } from "../passphrases.ts";
import { canPrompt } from "../prompt.ts";

export const noPassphrase = Flags.boolean({ summary: "Leave the private keyset unprotected" });

export const newPassphraseFlags = {
  "new-passphrase-file": Flags.string({
    summary: "Read the new passphrase from a file",
    helpValue: "FILE",
    exclusive: ["no-passphrase"],
  }),
  "no-passphrase": noPassphrase,
};

export async function newPassphraseSource(cli: Cli, path: string | undefined): Promise<PassphraseSource> {
  const file = path === undefined ? undefined : await cli.files.readSmall(path, "the new passphrase's file");
  return new PassphraseSource({ flag: "--new-passphrase-file or --no-passphrase", file }, cli.terminal);
}

/** How to lock a keyset that had no passphrase before. It is asked for only once all else has been checked. */
export function firstPassphrase(cli: Cli, unprotected: boolean, what: string): (() => Promise<string>) | null {
  if (unprotected) return null;
  return async () => {
    if (cli.keyPassphrase.isGiven || canPrompt()) return cli.keyPassphrase.choose(what);
    throw new KaonError(
      "PASSPHRASE_REQUIRED",
      `${what} needs a passphrase and there is no terminal to ask on; use --passphrase-file, KAON_PASSPHRASE or --no-passphrase`,
    );
  };
}
