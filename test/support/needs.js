import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { fileURLToPath } from "node:url";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));

/** Returns `found`. If something is missing it says so, or fails where `.ci/run` has promised that nothing is. */
export function needs(found, what) {
  if (found) return found;
  if (process.env.KAON_TEST_REQUIRE_PEERS) throw new Error(`${what} is missing`);
  process.stderr.write(`skipping the tests that need ${what}\n`);
  return undefined;
}

/** The path of a peer program, for `describe.skipIf(!path)`. */
export function peer(name) {
  const folders = [
    ...["tools", "servers", "bun", "deno"].map((name) => join(ROOT, ".peers", name, "bin")),
    ...process.env.PATH.split(delimiter),
  ];
  return needs(folders.map((folder) => join(folder, name)).find(existsSync), `the program ${name}`);
}

/** The path of a folder of public test vectors, for `describe.skipIf(!path)`. */
export function vectors(name) {
  const folder = join(process.env.KAON_VECTORS ?? join(ROOT, "../shared/vectors"), name);
  return needs(existsSync(folder) && folder, `the vectors in ../shared/vectors/${name}`);
}
