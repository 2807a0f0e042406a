import { primitives } from "#primitives";
import { equalBytes } from "../../encoding/bytes.ts";
import type { Cipher } from "../algorithm.ts";
import { TAG_SIZE } from "../symmetric.ts";
import { alterations, asView, demand, flipped } from "./probes.ts";

/** An empty last chunk, each side of a block's edge, and a whole chunk of the default size. */
const LENGTHS = [0, 1, 15, 16, 17, 65, 2 ** 18];

type Inputs = [key: Uint8Array, nonce: Uint8Array, data: Uint8Array];

/** The output starts dirty, as a reused buffer does. */
function call(cipher: Cipher, method: "seal" | "open", inputs: Inputs, dirt = 0x5a) {
  const views = inputs.map(asView) as Inputs;
  const output = asView(new Uint8Array(inputs[2].length + (method === "seal" ? TAG_SIZE : -TAG_SIZE)).fill(dirt));
  const result: unknown = cipher[method](...views, output);
  demand(!(result instanceof Promise), `\`${method}\` is not synchronous`);
  demand(
    views.every((view, i) => equalBytes(view, inputs[i] as Uint8Array)),
    `\`${method}\` overwrites its input`,
  );
  return { result, output };
}

function opens(cipher: Cipher, ...inputs: Inputs): boolean {
  try {
    return call(cipher, "open", inputs).result === true;
  } catch (cause) {
    throw new Error("`open` throws for a bad tag, and should return false", { cause });
  }
}

function checkLength(cipher: Cipher, key: Uint8Array, nonce: Uint8Array, length: number): void {
  const plaintext = new Uint8Array(length).map((_, i) => i % 251);
  const sealed = call(cipher, "seal", [key, nonce, plaintext]).output;
  const again = call(cipher, "seal", [key, nonce, plaintext], 0xc3).output;
  demand(equalBytes(sealed, again), "`seal` does not fill its output from the key, the nonce and the plaintext alone");
  demand(length < 16 || !equalBytes(sealed.subarray(0, length), plaintext), "it leaves the plaintext readable");
  const { result, output } = call(cipher, "open", [key, nonce, sealed]);
  demand(result === true && equalBytes(output, plaintext), `\`open\` does not recover ${length} sealed bytes`);
  for (const altered of alterations(sealed)) demand(!opens(cipher, key, nonce, altered), "it opens altered data");
}

export function checkCipher(cipher: Cipher): void {
  demand(Number.isInteger(cipher.nonceSize) && cipher.nonceSize >= 9, "`nonceSize` is not 9 or more");
  const key = primitives.randomBytes(32);
  const nonce = primitives.randomBytes(cipher.nonceSize);
  for (const length of LENGTHS) checkLength(cipher, key, nonce, length);

  // A chunk's number and the mark of the last chunk are in the nonce, so every byte of it has to count.
  const plaintext = new Uint8Array(32);
  const sealed = call(cipher, "seal", [key, nonce, plaintext]).output;
  for (const i of key.keys()) demand(!opens(cipher, flipped(key, i), nonce, sealed), `it ignores byte ${i} of the key`);
  for (const i of nonce.keys()) {
    demand(!opens(cipher, key, flipped(nonce, i), sealed), `it ignores byte ${i} of the nonce`);
    const other = call(cipher, "seal", [key, flipped(nonce, i), plaintext]).output;
    demand(!equalBytes(other.subarray(0, 32), sealed.subarray(0, 32)), "two nonces give the same ciphertext");
  }
  for (const i of sealed.keys()) demand(!opens(cipher, key, nonce, flipped(sealed, i)), "it opens altered data");
}
