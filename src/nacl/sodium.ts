import type libsodium from "libsodium-wrappers-sumo";
import { utf8 } from "../encoding/bytes.ts";
import { checkLimit, KaonError } from "../errors.ts";
import type { Data, Detached, KeyPair } from "./data.ts";

export type Sodium = typeof libsodium;

/** A message and its result must both fit in WebAssembly's memory. */
const MAX_DATA_SIZE = 2 ** 29;

/** libsodium itself, as WebAssembly. It is compiled on first use. */
export async function loadSodium(): Promise<Sodium> {
  const { default: sodium } = await import("libsodium-wrappers-sumo");
  await sodium.ready;
  return sodium;
}

/** Strings are refused, since nobody could tell whether one is hex, base64 or text. */
export function bytes(value: Uint8Array, what: string, size?: number): Uint8Array {
  if (!(value instanceof Uint8Array) || value.length !== (size ?? value.length)) {
    throw new KaonError("USAGE", `${what} must be a Uint8Array${size === undefined ? "" : ` of ${size} bytes`}`);
  }
  // With room for a tag, a sender's key or a signature, so that whatever was sealed can be opened.
  checkLimit(`the size of ${what}`, value.length, MAX_DATA_SIZE + 64);
  return value;
}

export function data(value: Data, what = "the message"): Uint8Array {
  const encoded = bytes(typeof value === "string" ? utf8(value) : value, what);
  checkLimit(`the size of ${what}`, encoded.length, MAX_DATA_SIZE);
  return encoded;
}

export const detached = (sealed: Detached) =>
  [bytes(sealed?.ciphertext, "the ciphertext"), bytes(sealed.tag, "the tag", 16)] as const;

export const toKeyPair = (pair: { publicKey: Uint8Array; privateKey: Uint8Array }): KeyPair => ({
  publicKey: pair.publicKey,
  secretKey: pair.privateKey,
});

export function within(value: number, what: string, least: number, most: number): number {
  if (Number.isInteger(value) && value >= least && value <= most) return value;
  throw new KaonError("USAGE", `${what} must be a whole number from ${least} to ${most}`);
}

export const damaged = (): KaonError =>
  new KaonError("DAMAGED", "the ciphertext is damaged, forged or not for this key; check the keys and the nonce");

export const badPublicKey = (): KaonError =>
  new KaonError("MALFORMED", "the public key is not a valid one; get a fresh copy");

export const badSignature = (): KaonError =>
  new KaonError("BAD_SIGNATURE", "the message is damaged, forged or not from this key; check the key");

export const outOfMemory = (): KaonError =>
  new KaonError("LIMIT", "libsodium ran out of memory; use smaller messages or a lower cost");

/** libsodium fails by throwing or by returning false. With its arguments checked, either can only mean `failure`. */
export function attempt<T>(call: () => T | false, failure: () => KaonError = outOfMemory): T {
  let result: T | false;
  try {
    result = call();
  } catch (error) {
    if (error instanceof KaonError) throw error;
    throw /malloc|memory/i.test(String((error as Error)?.message)) ? outOfMemory() : failure();
  }
  if (result === false) throw failure();
  return result;
}

export async function withSodium<T>(call: (sodium: Sodium) => T | false, failure?: () => KaonError): Promise<T> {
  const sodium = await loadSodium();
  return attempt(() => call(sodium), failure);
}
