import { expect, test } from "vitest";
import * as kaon from "../../src/index.ts";
import { codeOf, noise, text } from "../support/bytes.js";

const key = await kaon.generateKeyset({ name: "Alice" });
const PIECE = noise(2 ** 16);
/** Untouched memory costs nothing, and a call that is aborted in time touches little of it. */
const large = new Uint8Array(2 ** 29);

function* endless(first = PIECE) {
  for (let piece = first; ; piece = PIECE) yield piece;
}
const stream = (first) => ({ [Symbol.asyncIterator]: () => endless(first) });

test.each([
  ["encrypt", (signal) => kaon.encrypt(large, { to: [key], signal })],
  ["encrypt, of text", (signal) => kaon.encrypt("x".repeat(2 ** 28), { to: [key], armor: true, signal })],
  ["pack", (signal) => kaon.pack(large, { signal })],
  ["pack, signed", (signal) => kaon.pack(large, { signWith: key, signal })],
  ["sign", (signal) => kaon.sign(large, { key, signal })],
  [
    "verify, of a stream",
    async (signal) => kaon.verify(stream(), await kaon.sign("", { key }), { from: [key], signal }),
  ],
  ["unpack, of a stream", async (signal) => kaon.unpack(stream(await kaon.pack("", {})), { signal })],
])("a timer's signal stops %s in memory", async (_name, call) => {
  expect(await codeOf(call(AbortSignal.timeout(5)))).toBe("ABORTED");
});

test.each([0, 2 ** 18 - 1, 2 ** 22 + 5])("half a character at %i of a long text is refused", async (at) => {
  const long = "x".repeat(2 ** 22 + 5);
  expect(await codeOf(kaon.pack(`${long.slice(0, at)}\ud83d${long.slice(at)}`, {}))).toBe("USAGE");
});

test("a long text is not cut between the halves of a character", async () => {
  const long = `x${"😀".repeat(2 ** 18)}`;
  expect(text((await kaon.unpack(await kaon.pack(long, {}), {})).data) === long).toBe(true);
});
