import { primitives } from "#primitives";
import { checkArguments } from "../arguments.ts";
import { copyOf } from "../encoding/bytes.ts";
import { KaonError } from "../errors.ts";
import type { Cipher, KeyAlgorithm, Plugin } from "./algorithm.ts";
import { checkCipher } from "./conformance/cipher.ts";
import { checkKem, checkSign } from "./conformance/keys.ts";
import { demand } from "./conformance/probes.ts";
import { registry } from "./registry.ts";

export interface ConformanceOptions {
  /** By name, two different secrets for each algorithm that cannot make its own. */
  secrets?: Readonly<Record<string, readonly [Uint8Array, Uint8Array]>> | undefined;
}

const isSize = (size: unknown): boolean => size === null || (Number.isInteger(size) && Number(size) > 0);

/** Policy and audit believe these claims, so they must at least agree with each other. */
function checkClaims(algorithm: KeyAlgorithm, outputSize: number | null): void {
  const { postQuantum, hybrid, category, standard, status, publicKeySize, seedSize } = algorithm;
  demand(typeof postQuantum === "boolean" && typeof hybrid === "boolean", "`postQuantum` or `hybrid` is no boolean");
  demand(postQuantum || !hybrid, "it claims to be hybrid but not post-quantum");
  demand(
    (postQuantum ? [1, 2, 3, 4, 5] : [0]).includes(category),
    "`category` is not 1 to 5 for a post-quantum algorithm, or 0 for a classical one",
  );
  demand(typeof standard === "string" && standard !== "", "`standard` names no document");
  demand(["standard", "draft", "experimental"].includes(status), "`status` is not standard, draft or experimental");
  demand([publicKeySize, outputSize, seedSize].every(isSize), "a size is neither a number of bytes nor null");
  demand(seedSize === null || seedSize >= 16, "its seed is shorter than 16 bytes");
}

async function twoSecrets(algorithm: KeyAlgorithm, options: ConformanceOptions): Promise<[Uint8Array, Uint8Array]> {
  const given = options.secrets?.[algorithm.name];
  if (given) return [given[0], given[1]];
  const make = async (): Promise<Uint8Array> => {
    if (algorithm.seedSize !== null) return primitives.randomBytes(algorithm.seedSize);
    demand(algorithm.generateSecret, "it has neither a seed nor `generateSecret`, and no `secrets` were given");
    const secret = await algorithm.generateSecret();
    demand(secret instanceof Uint8Array, "`generateSecret` gives no Uint8Array");
    return copyOf(secret);
  };
  return [await make(), await make()];
}

async function blaming({ name }: KeyAlgorithm | Cipher, check: () => Promise<void>): Promise<void> {
  try {
    await check();
  } catch (cause) {
    const [fault] = String(cause instanceof Error ? cause.message : cause).split("\n");
    throw new KaonError("USAGE", `${name} does not conform: ${fault}`, { cause });
  }
}

/**
 * Tries a plugin's algorithms as kaon will use them, and throws at the first fault. It finds mistakes in wrapping
 * an algorithm. It cannot tell whether the algorithm is secure, or is the one that its name says.
 *
 * @example
 * await checkPlugin(await import("./my-plugin.js"));
 */
export async function checkPlugin(plugin: Plugin, options: ConformanceOptions = {}): Promise<void> {
  checkArguments({ options });
  const { signs = [], kems = [], ciphers = [] } = plugin ?? {};
  if (![signs, kems, ciphers].every(Array.isArray) || signs.length + kems.length + ciphers.length === 0) {
    throw new KaonError("USAGE", "the plugin has no algorithms; export an array as `signs`, `kems` or `ciphers`");
  }
  // The registry judges the names, and freezes the algorithms as it will in use.
  registry.with({
    signs: signs.filter((sign) => !registry.signs.includes(sign)),
    kems: kems.filter((kem) => !registry.kems.includes(kem)),
    ciphers: ciphers.filter((cipher) => !registry.ciphers.includes(cipher)),
  });
  for (const sign of signs) {
    await blaming(sign, async () => {
      checkClaims(sign, sign.signatureSize);
      await checkSign(sign, await twoSecrets(sign, options));
    });
  }
  for (const kem of kems) {
    await blaming(kem, async () => {
      checkClaims(kem, kem.ciphertextSize);
      await checkKem(kem, await twoSecrets(kem, options));
    });
  }
  for (const cipher of ciphers) await blaming(cipher, async () => checkCipher(cipher));
}
