import { createRequire } from "node:module";
import { pathToFileURL } from "node:url";
import { quoted } from "../encoding/text.ts";
import { configError } from "../node/config/settings.ts";
import type { Plugin } from "../schemes/algorithm.ts";
import type { Registry } from "../schemes/registry.ts";

const KEY_METHODS = ["importSecret", "importPublicKey"];
const METHODS = { signs: KEY_METHODS, kems: KEY_METHODS, ciphers: ["seal", "open"] };

/** Only the shape, since this runs before every command. `checkPlugin` tries the behaviour. */
function checkShape(exported: Record<string, unknown>): void {
  const kinds = Object.entries(METHODS).filter(([kind]) => exported[kind] !== undefined);
  if (kinds.length === 0) throw new Error("it exports no `signs`, `kems` or `ciphers`");
  for (const [kind, methods] of kinds) {
    const list = exported[kind];
    if (!Array.isArray(list) || !list.every(Boolean)) throw new Error(`\`${kind}\` is not an array of algorithms`);
    for (const algorithm of list) {
      const missing = methods.find((method) => typeof algorithm[method] !== "function");
      if (missing) throw new Error(`${algorithm.name} has no \`${missing}\``);
    }
  }
}

/** Each name is a path or a package, and is looked for from the config file, never from the working folder. */
export async function withPlugins(base: Registry, names: readonly string[], configFile: string): Promise<Registry> {
  let registry = base;
  for (const name of names) {
    try {
      const url = pathToFileURL(createRequire(configFile).resolve(name)).href;
      const loaded = (await nativeImport(url)) as Plugin & { default?: Plugin };
      const plugin = { ...loaded.default, ...loaded };
      checkShape(plugin);
      registry = registry.with(plugin);
    } catch (error) {
      const [reason] = String(error instanceof Error ? error.message : error).split("\n");
      throw configError(
        configFile,
        `cannot load the plugin ${quoted(name)}: ${reason}; repair it, or take it off the list`,
      );
    }
  }
  return registry;
}
