import { keyIdOf } from "../../keyset/public-keyset.ts";
import type { AgentClient } from "../../node/agent/client.ts";
import type { Cli } from "../cli.ts";

/** The JSON of every `agent` command. */
export async function agentStatus(cli: Cli, client: AgentClient | undefined) {
  const status = client?.isCompatible ? await client.status() : undefined;
  const keys = (status?.keys ?? []).map(async ({ fingerprint, secondsLeft }) => {
    const [entry] = await cli.keyring.find(fingerprint);
    const { id = keyIdOf(fingerprint), name = null, email = null } = entry ?? {};
    return { fingerprint, id, name, email, secondsLeft };
  });
  return {
    running: client !== undefined,
    compatible: client?.isCompatible ?? null,
    pid: client?.pid ?? null,
    socket: client?.address ?? null,
    idleSeconds: status?.idleSeconds ?? null,
    keys: await Promise.all(keys),
  };
}
