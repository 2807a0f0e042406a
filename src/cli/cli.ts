import { resolve } from "node:path";
import type { Wording } from "../errors.ts";
import { type Config, loadConfig } from "../node/config/config.ts";
import { defaultHome } from "../node/config/folders.ts";
import { Keyring } from "../node/keyring/keyring.ts";
import { registry } from "../schemes/registry.ts";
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
  readonly common: Pick<Config, "registry" | "policy"> & { wording: Wording };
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
  const warn = (message: string): void => terminal.warn(message);
  const home = flags.home ? resolve(flags.home) : defaultHome();
  const files = new Files(terminal, { threads: flags.threads, home });
  const config = await loadConfig({
    warn,
    loadPlugins: async (names, file) =>
      names.length > 0 ? (await import("./plugins.ts")).withPlugins(registry, names, file) : registry,
  });
  const source = (flag: "passphrase-file" | "message-passphrase-file", variable: string) =>
    passphraseSource(files, terminal, `--${flag}`, variable, flags[flag]);
  let keyring: Keyring | undefined;
  return {
    terminal,
    files,
    config,
    common: { registry: config.registry, policy: config.policy, wording: withHint },
    get keyring() {
      keyring ??= new Keyring({ home, registry: config.registry, onDamage: warn, wording: withHint });
      return keyring;
    },
    keyPassphrase: await source("passphrase-file", "KAON_PASSPHRASE"),
    messagePassphrase: await source("message-passphrase-file", "KAON_MESSAGE_PASSPHRASE"),
  };
}
