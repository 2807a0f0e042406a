import type { PrivateKey, PrivateKeyset } from "../keyset/private-keyset.ts";
import type { PublicKeyset } from "../keyset/public-keyset.ts";
import { describeKey } from "../keyset/rules.ts";
import { occupiedPlaces } from "../node/agent/place.ts";
import type { OptionalAgent } from "./agent/optional.ts";
import type { Cli } from "./cli.ts";

const agents = new WeakMap<Cli, Promise<OptionalAgent>>();

/** With no agent about, this loads nothing. */
function agentOf(cli: Cli): Promise<OptionalAgent> | undefined {
  if (!agents.has(cli) && occupiedPlaces(cli.keyring.home).length > 0) {
    const agent = import("./agent/optional.ts").then(({ OptionalAgent }) => new OptionalAgent(cli));
    agents.set(cli, agent);
  }
  return agents.get(cli);
}

/** Reads a private keyset from the keyring, and leaves the agent out of it. */
export async function openPrivateFile(
  cli: Cli,
  keyset: PublicKeyset,
): Promise<{ unlocked: PrivateKeyset; wasLocked: boolean }> {
  let wasLocked = false;
  const unlocked = await cli.keyPassphrase.existing(describeKey(keyset), (passphrase) =>
    cli.keyring.unlock(keyset.fingerprint, () => {
      wasLocked = true;
      return passphrase();
    }),
  );
  return { unlocked, wasLocked };
}

/** The keyring's private keyset itself, for signing statements or exporting it. A running agent gets it too. */
export async function unlockKeyset(cli: Cli, keyset: PublicKeyset): Promise<PrivateKeyset> {
  const { unlocked, wasLocked } = await openPrivateFile(cli, keyset);
  if (wasLocked) await (await agentOf(cli))?.offer(unlocked);
  return unlocked;
}

/** A key of the keyring for signing and decrypting messages. It is unlocked only once the agent cannot help. */
export function keyringKey(cli: Cli, keyset: PublicKeyset): PrivateKey {
  let unlocking: Promise<PrivateKeyset> | undefined;
  const perform = (operation: "sign" | "decapsulate") => async (input: Uint8Array) => {
    const output = unlocking ? undefined : await (await agentOf(cli))?.[operation](keyset, input);
    if (output) return output;
    unlocking ??= unlockKeyset(cli, keyset);
    return (await unlocking)[operation](input);
  };
  return { public: keyset, sign: perform("sign"), decapsulate: perform("decapsulate") };
}
