import type { Fields } from "../../encoding/msgpack-reader.ts";
import type { Value } from "../../encoding/msgpack-writer.ts";
import { ByteReader } from "../../encoding/reader.ts";
import { quoted } from "../../encoding/text.ts";
import { hasCode, hasReason, KaonError } from "../../errors.ts";
import { readOwnKeyset } from "../../keyset/parse.ts";
import type { PrivateKeyset } from "../../keyset/private-keyset.ts";
import type { Registry } from "../../schemes/registry.ts";
import { Pkcs11 } from "../tokens/pkcs11.ts";
import type { HeldKeys } from "./held-keys.ts";
import { type AgentRecord, CHALLENGE_SIZE, MAX_IDLE_SECONDS, PROTOCOL, proofOf } from "./protocol.ts";

/** What requests act on. */
export interface AgentState {
  keys: HeldKeys;
  registry: Registry;
  pkcs11Module?: string | undefined;
  record: AgentRecord;
  stop(): void;
}

/** The module is the agent's own choice, so that no client can make it load code. */
async function readOffered(request: Fields, { registry, pkcs11Module }: AgentState): Promise<PrivateKeyset> {
  const packet = request.bin();
  const pin = request.length < 3 || request.nil() ? undefined : request.str();
  const providers = [new Pkcs11({ module: pkcs11Module, pin })];
  try {
    const keyset = await readOwnKeyset(ByteReader.of(packet), { registry, providers });
    await providers[0]?.provenPin(keyset);
    return keyset;
  } catch (error) {
    const isModule = hasReason(error, "token_module") || hasReason(error, "token_absent");
    if (!isModule && !hasCode(error, "UNKNOWN_ALGORITHM", "UNSUPPORTED")) throw error;
    const missing = isModule ? "PKCS #11 module" : "plugin";
    throw new KaonError("CONFIG", `the agent started without this key's ${missing}; stop it and start it again`);
  }
}

async function perform(request: Fields, state: AgentState): Promise<Value[]> {
  const { keys, record, stop } = state;
  const operation = request.str();
  switch (operation) {
    case "hello":
      return [PROTOCOL, proofOf(record, request.bin(CHALLENGE_SIZE))];
    case "status":
      return [keys.idleSeconds, keys.list()];
    case "sign":
      return [await keys.sign(request.str(), request.bin())];
    case "decapsulate":
      return [await keys.decapsulate(request.str(), request.bin())];
    case "add":
      keys.add(await readOffered(request, state));
      return [];
    case "idle":
      // A longer time must not bring back a key whose time is up.
      keys.sweep();
      keys.idleSeconds = request.int(1, MAX_IDLE_SECONDS);
      return [];
    case "lock":
      keys.clear();
      return [];
    case "stop":
      stop();
      return [];
    default:
      throw new KaonError("UNSUPPORTED", `the agent does not know the request ${quoted(operation)}; restart it`);
  }
}

/** Never throws. What a plugin throws is not passed on, since it may quote a secret. */
export async function answer(request: Fields, state: AgentState): Promise<Value[]> {
  try {
    return ["ok", ...(await perform(request, state))];
  } catch (error) {
    return error instanceof KaonError
      ? ["error", error.code, error.message]
      : ["error", "UNSUPPORTED", "the key's algorithm failed in the agent; restart the agent"];
  }
}
