import { once } from "node:events";
import { chmodSync, existsSync, mkdirSync, rmSync } from "node:fs";
import { createServer, type Socket } from "node:net";
import { primitives } from "#primitives";
import { toHex } from "../../encoding/bytes.ts";
import { ByteReader } from "../../encoding/reader.ts";
import type { Registry } from "../../schemes/registry.ts";
import { withLock } from "../io/lock.ts";
import { writeFileAtomically } from "../io/output-file.ts";
import { attempt, errnoOf } from "../io/system-errors.ts";
import type { Keyring } from "../keyring/keyring.ts";
import { AgentClient } from "./client.ts";
import { HeldKeys } from "./held-keys.ts";
import { checkPrivate, IS_WINDOWS, type Place, placesFor } from "./place.ts";
import { addressOf, encodeMessage, readMessage, readRecord } from "./protocol.ts";
import { type AgentState, answer } from "./requests.ts";

const MAX_CLIENTS = 512;
const SILENT_CLIENT_MS = 120_000;
const SWEEP_MS = 1000;

interface AgentOptions {
  keyring: Keyring;
  registry: Registry;
  pkcs11Module?: string | undefined;
  idleSeconds: number;
}

interface RunningAgent {
  address: string;
  stop(): void;
  /** Exit when this resolves: the agent has forgotten its keys and left its place. */
  stopped: Promise<void>;
}

/** A client that sends a bad frame, falls silent or hangs up loses its own connection, and nothing else happens. */
async function serve(socket: Socket, state: AgentState): Promise<void> {
  socket.on("error", () => {}).setTimeout(SILENT_CLIENT_MS, () => socket.destroy());
  const reader = ByteReader.from(socket);
  try {
    while (!(await reader.atEnd())) {
      const reply = encodeMessage(await answer(await readMessage(reader, "request"), state));
      await new Promise((written) => socket.write(reply, written));
    }
  } catch {
    // After a bad frame there is no telling where the next one starts.
  }
  socket.destroy();
}

function preparePlace(home: string): Place {
  mkdirSync(home, { recursive: true, mode: 0o700 });
  let failure: unknown;
  for (const place of placesFor(home)) {
    try {
      mkdirSync(place.folder, { mode: 0o700 });
    } catch (error) {
      failure = error;
      if (errnoOf(error) !== "EEXIST") continue;
    }
    checkPrivate(place);
    return place;
  }
  throw failure;
}

/** An agent that commands cannot reach, or would refuse, could never be locked. */
function isReachable(place: Place): boolean {
  try {
    checkPrivate(place);
    return IS_WINDOWS || existsSync(place.socket);
  } catch {
    return false;
  }
}

async function listenAt(place: Place, { keyring, idleSeconds, ...reading }: AgentOptions): Promise<RunningAgent> {
  const record = { pid: process.pid, secret: toHex(primitives.randomBytes(32)) };
  const address = addressOf(place, record);
  const keys = new HeldKeys(keyring, idleSeconds);
  const isOurs = (): boolean => readRecord(place)?.secret === record.secret;
  const server = createServer((socket) => serve(socket, { ...reading, keys, record, stop }));
  server.maxConnections = MAX_CLIENTS;
  let onStopped: () => void;
  const stopped = new Promise<void>((resolve) => {
    onStopped = resolve;
  });

  function stop(): void {
    keys.clear();
    // Closing removes the socket's file, which by now may be a successor's.
    if (isOurs()) {
      rmSync(place.record, { force: true });
      server.close();
    }
    // The reply to "stop" goes out first.
    setImmediate(onStopped);
  }

  for (const stale of [place.record, place.socket]) rmSync(stale, { force: true });
  await once(server.listen(address), "listening");
  // Running out of descriptors fails one client, not the agent.
  server.on("error", () => {});
  if (!IS_WINDOWS) chmodSync(address, 0o600);
  await writeFileAtomically(place.record, JSON.stringify(record), { force: true, secret: true });
  setInterval(() => {
    keys.sweep();
    if (!isOurs() || !isReachable(place)) stop();
  }, SWEEP_MS).unref();
  return { address, stop, stopped };
}

/** Makes this process the keyring's agent, in place of a dead one. Undefined if another is running. */
export function startAgent(options: AgentOptions): Promise<RunningAgent | undefined> {
  const { home } = options.keyring;
  return attempt(`start the agent of ${home}`, () => {
    const place = preparePlace(home);
    return withLock(place.record, async () => ((await AgentClient.find(home)) ? undefined : listenAt(place, options)));
  });
}
