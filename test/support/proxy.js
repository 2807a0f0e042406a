import { execFileSync } from "node:child_process";
import { createServer } from "node:http";
import { createServer as createTlsServer } from "node:https";
import { connect } from "node:net";
import { onTestFinished } from "vitest";

async function listen(server) {
  const sockets = new Set();
  server.on("connection", (socket) => sockets.add(socket.on("error", () => {})));
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  return server.address().port;
}

/** A server on this machine for the length of one test: its address. */
export const serve = async (handler) => `http://127.0.0.1:${await listen(createServer(handler))}`;

/** The same with TLS, under the names localhost and service.test: `{ port, ca }`. Needs openssl. */
export async function serveTls(handler) {
  const words = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout - -days 2 -subj /CN=test -addext";
  const names = "subjectAltName=DNS:localhost,DNS:service.test,IP:127.0.0.1";
  const pem = String(execFileSync("openssl", [...words.split(" "), names], { stdio: ["ignore", "pipe", "ignore"] }));
  const ca = pem.slice(pem.indexOf("-----BEGIN CERTIFICATE"));
  return { port: await listen(createTlsServer({ key: pem, cert: ca }, handler)), ca };
}

/** A proxy that leads every tunnel to one port of this machine, or does what `refuse` does: `{ url, tunnels }`. */
export async function serveProxy(port, refuse) {
  const tunnels = [];
  const server = createServer().on("connect", ({ url, headers }, client) => {
    tunnels.push({ to: url, login: headers["proxy-authorization"] });
    if (refuse) return refuse(client);
    const target = connect(port, "127.0.0.1", () => {
      client.write("HTTP/1.1 200 OK\r\n\r\n");
      client.pipe(target).pipe(client);
    });
    target.on("error", () => client.destroy());
    client.on("close", () => target.destroy());
  });
  return { url: `http://127.0.0.1:${await listen(server)}`, tunnels };
}
