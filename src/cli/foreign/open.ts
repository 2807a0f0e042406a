import type { ByteReader } from "../../encoding/reader.ts";
import { decryptAs, type ReleaseOptions } from "../../formats/foreign.ts";
import type { Unlock } from "../../formats/foreign-key.ts";
import type { ForeignFormat, OpenedForeign } from "../../formats/format.ts";
import type { NamedKey } from "../../node/keys/key-source.ts";
import { namedOrDefault } from "../../node/keys/private-keys.ts";
import type { Cli } from "../cli.ts";
import { openingKey, ownKeys, trustOf } from "./keys.ts";

export interface ForeignKeys {
  /** Of -k. With none, the user's SSH keys are tried. */
  keys: readonly NamedKey[];
  from?: readonly NamedKey[] | undefined;
  allowUnverified?: boolean | undefined;
  /** Supplies a file's own passphrase; by default it is asked for each time. */
  unlock?: Unlock | undefined;
}

export type OpenForeign = (
  input: ByteReader,
  format: ForeignFormat,
  options?: ReleaseOptions,
) => Promise<OpenedForeign>;

/** Opens other tools' encrypted files. Make it once for many files: it unlocks each key once, when first needed. */
export function foreignOpener(cli: Cli, { keys, from = [], allowUnverified, unlock }: ForeignKeys): OpenForeign {
  const trust = trustOf(cli, from);
  let offered: ReturnType<typeof ownKeys> | undefined;
  return async (input, format, options) => {
    offered ??= namedOrDefault(cli.keys.context, keys).then((names) =>
      names.length > 0 ? names.map((named) => openingKey(cli, named)) : ownKeys(cli),
    );
    return decryptAs(input, format, {
      ...trust,
      ...options,
      allowUnverified,
      keys: await offered,
      unlock: unlock ?? ((use) => cli.messagePassphrase.existing("the message", use)),
    });
  };
}
