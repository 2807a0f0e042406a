import type { PrivateKey, PrivateKeyset } from "../../keyset/private-keyset.ts";
import type { PublicKeyset } from "../../keyset/public-keyset.ts";
import { describeKey } from "../../keyset/rules.ts";
import type { OptionalAgent } from "../agent/optional.ts";
import { occupiedPlaces } from "../agent/place.ts";
import type { KeyContext } from "./key-source.ts";

const agents = new WeakMap<KeyContext, Promise<OptionalAgent>>();

/** With no agent about, this loads nothing. */
function agentOf(context: KeyContext): Promise<OptionalAgent> | undefined {
  if (!agents.has(context) && occupiedPlaces(context.keyring.home).length > 0) {
    const agent = import("../agent/optional.ts").then(
      ({ OptionalAgent }) =>
        new OptionalAgent(context.keyring.home, (error) =>
          context.warn(`going on without the agent: ${context.wording?.(error) ?? error.message}`),
        ),
    );
    agents.set(context, agent);
  }
  return agents.get(context);
}

/** Reads a private keyset from the keyring, and leaves the agent out of it. */
export async function openPrivateFile(
  context: KeyContext,
  keyset: PublicKeyset,
): Promise<{ unlocked: PrivateKeyset; wasLocked: boolean }> {
  let wasLocked = false;
  const unlocked = await context.unlock(describeKey(keyset), (passphrase) =>
    context.keyring.unlock(keyset.fingerprint, () => {
      wasLocked = true;
      return passphrase();
    }),
  );
  return { unlocked, wasLocked };
}

/** The keyring's private keyset itself, for signing statements or exporting it. A running agent gets it too. */
export async function unlockKeyset(context: KeyContext, keyset: PublicKeyset): Promise<PrivateKeyset> {
  const { unlocked, wasLocked } = await openPrivateFile(context, keyset);
  if (wasLocked || unlocked.heldAt)
    await (await agentOf(context))?.offer(unlocked, () => context.tokens.provenPin(unlocked));
  return unlocked;
}

/** A key of the keyring for signing and decrypting messages. It is unlocked only once the agent cannot help. */
export function keyringKey(context: KeyContext, keyset: PublicKeyset): PrivateKey {
  let unlocking: Promise<PrivateKeyset> | undefined;
  const perform = (operation: "sign" | "decapsulate") => async (input: Uint8Array) => {
    const output = unlocking ? undefined : await (await agentOf(context))?.[operation](keyset, input);
    if (output) return output;
    unlocking ??= unlockKeyset(context, keyset);
    return (await unlocking)[operation](input);
  };
  return { public: keyset, sign: perform("sign"), decapsulate: perform("decapsulate") };
}
