import { readFile } from "node:fs/promises";
import { isAbsolute, join } from "node:path";
import { checkArguments } from "../../arguments.ts";
import { collect } from "../../encoding/reader.ts";
import { printable } from "../../encoding/text.ts";
import { KaonError } from "../../errors.ts";
import { isSecure, request } from "../io/http.ts";
import { attempt, errnoOf } from "../io/system-errors.ts";
import { checkFileKey, denied, MAX_REPLY_SIZE, onceDone, type ServiceKey, said, unavailable } from "./service.ts";

/** How to reach Vault. */
export interface VaultOptions {
  /** Where `VAULT_ADDR`, `VAULT_TOKEN`, `VAULT_NAMESPACE`, `VAULT_CACERT` and `HOME` are; by default `process.env`. */
  env?: NodeJS.ProcessEnv | undefined;
  signal?: AbortSignal | undefined;
}

const TYPE = "vault-transit";
const DEFAULT_ADDRESS = "https://127.0.0.1:8200";
const PATH = /^((?:\w[\w.@-]*\/)+)(\w[\w.@-]*)$/;
/** A nonce, the file key and a tag are 60 bytes. RSA, which a quantum computer would open, gives more. */
const SYMMETRIC_CIPHERTEXT = /^vault:v\d+:[A-Za-z0-9+/]{80}$/;

interface Reply {
  status: number;
  data: { ciphertext?: unknown; plaintext?: unknown };
  errors: string;
}

async function tokenOf(env: NodeJS.ProcessEnv): Promise<string> {
  const home = env.HOME || env.USERPROFILE || "";
  if (env.VAULT_TOKEN || !isAbsolute(home)) return env.VAULT_TOKEN?.trim() ?? "";
  const path = join(home, ".vault-token");
  const text = await attempt(`read ${path}`, () =>
    readFile(path, "utf8").catch((error) => (errnoOf(error) === "ENOENT" ? "" : Promise.reject(error))),
  );
  return text.trim();
}

async function settingsOf(env: NodeJS.ProcessEnv) {
  const address = `${(env.VAULT_ADDR?.trim() || DEFAULT_ADDRESS).replace(/\/+$/, "")}/v1/`;
  if (!URL.canParse(address) || !isSecure(new URL(address))) {
    throw new KaonError("CONFIG", "VAULT_ADDR must be https://HOST:PORT, or http on this machine; correct it");
  }
  // A Vault agent adds a token of its own, so there may be none.
  const given = { "x-vault-token": await tokenOf(env), "x-vault-namespace": env.VAULT_NAMESPACE?.trim() ?? "" };
  if (Object.values(given).some((value) => /[^ -~]/.test(value))) {
    throw new KaonError("CONFIG", "the Vault token or namespace is not one line of ASCII; correct it");
  }
  const headers = Object.fromEntries(Object.entries({ ...given, "x-vault-request": "true" }).filter(([, v]) => v));
  const caPath = env.VAULT_CACERT;
  const ca = caPath ? await attempt(`read VAULT_CACERT, ${caPath}`, () => readFile(caPath, "utf8")) : undefined;
  return { address, headers, ca };
}

function parseReply(status: number, body: Uint8Array): Reply {
  try {
    const { data, errors } = JSON.parse(Buffer.from(body).toString());
    return { status, data: data ?? {}, errors: Array.isArray(errors) ? said(errors.join("; ")) : "" };
  } catch {
    return { status, data: {}, errors: "" };
  }
}

/** A standby node redirects to the active one, and the token would go along. */
function checkRedirect(to: URL, from: URL): void {
  if (to.origin === from.origin) return;
  const message = `Vault redirects to ${printable(to.origin)}, where the token does not follow`;
  throw new KaonError("NETWORK", `${message}; if that is your active node, set VAULT_ADDR to it`);
}

/**
 * A key of the Transit engine of Vault or OpenBao, as `MOUNT/KEY`.
 *
 * @example
 * const backups = vaultTransit("transit/backups");
 * await decrypt(await encrypt(data, { to: [backups] }), { keys: [backups] });
 */
export function vaultTransit(name: string, options: VaultOptions = {}): ServiceKey {
  checkArguments({ options });
  const [, mount, key] = (typeof name === "string" && PATH.exec(name)) || [];
  if (!key) throw new KaonError("USAGE", "a Vault key is its mount and its name, as in transit/backups");
  const word = `vault:${name}`;

  async function call(operation: string, parameters?: object): Promise<Reply> {
    const { env = process.env, signal } = options;
    const { address, ...settings } = await settingsOf(env);
    const post = parameters && { method: "POST", body: JSON.stringify(parameters) };
    const url = new URL(`${mount}${operation}/${key}`, address);
    const { status, body } = await request(url, { ...settings, ...post, env, signal, checkRedirect, retries: 3 });
    return parseReply(status, await collect(body, MAX_REPLY_SIZE, "Vault's reply"));
  }

  function failure({ status, errors }: Reply): KaonError {
    const why = errors || `HTTP ${status}`;
    if (status === 401 || status === 403) return denied(word, why, "log in to Vault, and check the token's policy");
    if (status === 404)
      return denied(word, "there is no such key", "check its mount and its name, and VAULT_NAMESPACE");
    if (status === 400) return denied(word, why, "check that it is the right key, and that this version still exists");
    return unavailable(word, status === 200 ? "its answer is not Vault's" : why);
  }

  // Encrypting would create a mistyped key. A token that may encrypt need not be allowed to read.
  const checkExists = onceDone(async () => {
    const reply = await call("keys");
    if (reply.status !== 200 && reply.status !== 403) throw failure(reply);
  });

  return {
    type: TYPE,
    name,

    async wrap(fileKey) {
      await checkExists();
      const reply = await call("encrypt", { plaintext: Buffer.from(fileKey).toString("base64") });
      const { ciphertext } = reply.data;
      if (reply.status !== 200 || typeof ciphertext !== "string") throw failure(reply);
      if (SYMMETRIC_CIPHERTEXT.test(ciphertext)) return [[TYPE, name, ciphertext]];
      throw new KaonError("CLASSICAL", `${word} is not a symmetric key; use one of the type aes256-gcm96`, {
        reason: "service_not_symmetric",
        details: { key: word },
      });
    },

    async unwrap(stanzas) {
      const [, , ciphertext] = stanzas.find(([type, named]) => type === TYPE && named === name) ?? [];
      if (typeof ciphertext !== "string" || !SYMMETRIC_CIPHERTEXT.test(ciphertext)) return undefined;
      const reply = await call("decrypt", { ciphertext });
      const { plaintext } = reply.data;
      if (reply.status !== 200 || typeof plaintext !== "string") throw failure(reply);
      return checkFileKey(word, Buffer.from(plaintext, "base64"));
    },
  };
}
