import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, readdirSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { needs, peer } from "./needs.js";

export const PIN = "73914682";

function isBuilt() {
  try {
    return Boolean(createRequire(import.meta.url)("pkcs11js"));
  } catch {
    return false;
  }
}

const util = peer("softhsm2-util");
const places = ["/usr/lib", "/usr/local/lib", "/opt/homebrew/lib"].map((lib) => `${lib}/softhsm/libsofthsm2.so`);

/** The path of SoftHSM's module, for `describe.skipIf(!softhsm)`. */
export const softhsm =
  util && needs(isBuilt(), "pkcs11js, built by `npm rebuild pkcs11js`") && needs(places.find(existsSync), "SoftHSM 2");

/** Makes tokens in `folder`, and returns the variables that lead to them. */
export function makeTokens(folder, ...labels) {
  const tokens = join(folder, "tokens");
  mkdirSync(tokens, { recursive: true });
  const env = { SOFTHSM2_CONF: join(folder, "softhsm.conf"), KAON_PKCS11_MODULE: softhsm };
  writeFileSync(env.SOFTHSM2_CONF, `directories.tokendir = ${tokens}\nlog.level = ERROR\n`);
  for (const label of labels) {
    execFileSync(util, ["--init-token", "--free", "--label", label, "--pin", PIN, "--so-pin", "00000000"], { env });
  }
  return env;
}

/** How many keys and other objects the tokens in `folder` hold. */
export const objectCount = (folder) =>
  readdirSync(join(folder, "tokens"), { recursive: true }).filter((name) => /-\w{12}\.object$/.test(name)).length;
