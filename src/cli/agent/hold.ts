import type { PublicKeyset } from "../../keyset/public-keyset.ts";
import { describeKey } from "../../keyset/rules.ts";
import type { AgentClient } from "../../node/agent/client.ts";
import { openPrivateFile } from "../../node/keys/unlock.ts";
import type { Cli } from "../cli.ts";

/** Unlocks a key of the keyring for the agent, unless there is no need. */
export async function holdKey(cli: Cli, client: AgentClient, keyset: PublicKeyset): Promise<void> {
  const name = describeKey(keyset);
  if ((await client.status()).keys.some(({ fingerprint }) => fingerprint === keyset.fingerprint)) {
    return cli.terminal.note(`The agent already holds ${name}.`);
  }
  const { unlocked, wasLocked } = await openPrivateFile(cli.keys.context, keyset);
  if (!wasLocked && !unlocked.heldAt) return cli.terminal.note(`${name} has no passphrase, so it needs no agent.`);
  await client.add(unlocked, await cli.keys.context.tokens.provenPin(unlocked));
  cli.terminal.note(`Unlocked ${name}.`);
}
