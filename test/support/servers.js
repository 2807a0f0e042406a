import { spawn } from "node:child_process";
import { connect, createServer } from "node:net";
import { vi } from "vitest";

export async function freePort() {
  const server = createServer();
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  const { port } = server.address();
  await new Promise((resolve) => server.close(resolve));
  return port;
}

const isListening = (port) =>
  new Promise((resolve) => {
    const socket = connect(port, "127.0.0.1", () => resolve(Boolean(socket.destroy())));
    socket.on("error", () => resolve(false));
  });

/** Starts a peer's server on a free port of this machine: `{ port, stop }`. */
export async function startServer(program, wordsFor, env) {
  const port = await freePort();
  const child = spawn(program, wordsFor(port), { env, stdio: "ignore" });
  const ended = new Promise((resolve) => child.on("close", resolve));
  const stop = () => child.kill("SIGKILL") && ended;
  try {
    await vi.waitUntil(() => isListening(port), { timeout: 100_000, interval: 50 });
  } catch (error) {
    await stop();
    throw error;
  }
  return { port, stop };
}
