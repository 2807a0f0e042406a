import { resolve } from "node:path";
import type { Wording } from "../errors.ts";
import type { Config } from "../node/config/config.ts";
import { defaultHome } from "../node/config/folders.ts";
import type { Keyring } from "../node/keyring/keyring.ts";
import { type Keys, openKeys } from "../node/keys/keys.ts";
import { Files } from "./files.ts";
import { withHint } from "./hints.ts";
import { PassphraseSource } from "./passphrases.ts";
import type { Terminal } from "./terminal.ts";

/** The flags that mean the same to every command that has them. */
export interface SharedFlags {
  home?: string | undefined;
  threads?: number | undefined;
  "passphrase-file"?: string | undefined;
  "message-passphrase-file"?: string | undefined;
}

/** What a command works with. */
export interface Cli {
  readonly terminal: Terminal;
  readonly files: Files;
  readonly config: Config;
  /** Spread this into the options of every library call. */
  readonly common: Keys["options"] & { wording: Wording };
  /** Finds, unlocks and judges keys. */
  readonly keys: Keys;
  readonly keyring: Keyring;
  readonly keyPassphrase: PassphraseSource;
  readonly messagePassphrase: PassphraseSource;
  /** What `--report` writes when the command succeeds. */
  report?: object;
}

async function passphraseSource(
  files: Files,
  terminal: Terminal,
  flag: string,
  variable: string,
  path: string | undefined,
) {
  // Read at once: it may be a pipe, and no output may replace it.
  const file = path === undefined ? undefined : await files.readSmall(path, "the passphrase file");
  return new PassphraseSource({ flag, variable, file }, terminal);
}

export async function createCli(terminal: Terminal, flags: SharedFlags): Promise<Cli> {
  const home = flags.home ? resolve(flags.home) : defaultHome();
  const files = new Files(terminal, { threads: flags.threads, home });
  const source = (flag: "passphrase-file" | "message-passphrase-file", variable: string) =>
    passphraseSource(files, terminal, `--${flag}`, variable, flags[flag]);
  const keyPassphrase = await source("passphrase-file", "KAON_PASSPHRASE");
  const messagePassphrase = await source("message-passphrase-file", "KAON_MESSAGE_PASSPHRASE");
  const keys = await openKeys({
    home,
    wording: withHint,
    onNotice: (message, level) => (level === "note" ? terminal.note(message) : terminal.warn(message)),
    host: {
      readFile: (path, what) => files.readSmall(path, what),
      unlock: (what, use) => keyPassphrase.existing(what, use),
      hasMessagePassphrase: () => messagePassphrase.isGiven,
    },
  });
  return {
    ...{ terminal, files, keys, keyPassphrase, messagePassphrase },
    config: keys.context.config,
    common: { ...keys.options, wording: withHint },
    get keyring() {
      return keys.keyring;
    },
  };
}
