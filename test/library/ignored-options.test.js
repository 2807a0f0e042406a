import { expect, test } from "vitest";
import { decrypt, decryptStream, encrypt, generateKeyset, pack, sign, unpack, verify } from "../../src/index.ts";
import { SecretsDocument } from "../../src/secrets/index.ts";

const [alice, bob] = await Promise.all(["Alice", "Bob"].map((name) => generateKeyset({ name })));
const [to, keys, from] = [[bob.public], [bob], [alice.public]];
const [unsigned, signed] = [await encrypt("x", { to }), await encrypt("x", { to, signWith: alice })];
const signature = await sign("x", { key: alice });
const document = await SecretsDocument.create({ members: [alice, bob], keys });
await document.set("UNSIGNED", "x");
await document.set("SIGNED", "x", { signWith: alice });

test.each([
  [{ minCategroy: 5 }, "USAGE", /did you mean minCategory/],
  [{ minCategory: "high" }, "USAGE", /minCategory must be/],
  [{ deny: "SHA-256" }, "USAGE", /deny must be a list/],
  ["strict", "USAGE", /must be an object/],
  [{ deny: ["ML-KEM-786"] }, "UNKNOWN_ALGORITHM", /policy.deny/],
])("the policy %j is refused by every call", async (policy, code, message) => {
  for (const call of [
    () => encrypt("x", { to, policy }),
    () => decrypt(unsigned, { keys, policy }),
    () => verify("x", signature, { from, policy }),
    () => generateKeyset(null, { policy }),
    () => SecretsDocument.parse(`${document}`, { pin: null, policy }),
  ]) {
    await expect(call()).rejects.toMatchObject({ code, message: expect.stringMatching(message) });
  }
});

test.each([
  ["context", () => sign("x", { key: alice, context: "a" })],
  ["context", () => verify("x", signature, { from, context: "a" })],
  ["purpose", () => decrypt(signed, { keys, from, purpose: "a" })],
  ["threshold", () => decryptStream(signed, { keys, from, threshold: 2 })],
  ["form", () => decrypt(unsigned, { keys, form: from })],
  ["requireSignatrue", () => decrypt(unsigned, { keys, requireSignatrue: true })],
  ["requireSigned", () => decrypt(unsigned, { keys, requireSigned: true })],
  ["requireSignedMessage", () => decrypt(unsigned, { keys, requireSignedMessage: true })],
  ["refuseForwarding", () => decrypt(signed, { keys, from, refuseForwarding: true })],
  ["minCategory", () => encrypt("x", { to, minCategory: 5 })],
  ["key", () => encrypt("x", { to, key: alice })],
  ["signer", () => encrypt("x", { to, signer: alice })],
  ["sign", () => encrypt("x", { to, sign: alice })],
  ["hideRecipient", () => encrypt("x", { to, hideRecipient: true })],
  ["to", () => pack("x", { to })],
  ["from", () => SecretsDocument.parse(`${document}`, { pin: null, from })],
])("%s is refused where it would be ignored", async (name, call) => {
  await expect(call()).rejects.toMatchObject({ code: "USAGE", reason: "ignored_option", details: { name } });
});

test("one object still serves both directions, and may hold a program's own fields", async () => {
  const options = {
    hideRecipientsInLog: true,
    to,
    keys,
    from,
    signWith: alice,
    context: "a",
    content: "b",
    user: 1,
    policy: { minCategory: undefined },
  };
  expect((await decrypt(await encrypt("x", options), options)).signer.id).toBe(alice.id);
});

test("requireSignature holds when `from` is undefined", async () => {
  const strict = { keys, from: undefined, requireSignature: true };
  expect((await decrypt(unsigned, { keys, from: undefined })).signer).toBe(null);
  await expect(decrypt(unsigned, strict)).rejects.toMatchObject({ code: "NOT_SIGNED" });
  await expect(unpack(await pack("x", {}), strict)).rejects.toMatchObject({ code: "NOT_SIGNED" });
  await expect(decrypt(signed, { ...strict, allowUnverified: true })).rejects.toMatchObject({ code: "UNKNOWN_SIGNER" });
  expect((await decrypt(signed, { ...strict, signers: from })).signer.id).toBe(alice.id);
  await expect(document.get("UNSIGNED", strict)).rejects.toMatchObject({ code: "NOT_SIGNED" });
  expect((await document.get("SIGNED", strict)).signer.id).toBe(alice.id);
});

test("a document's calls take a signal, see it while they work, and then change nothing", async () => {
  const busy = await SecretsDocument.parse(`${document}`, { pin: null, keys });
  const before = `${busy}`;
  const signal = AbortSignal.abort();
  for (const call of [
    () => busy.set("A", "x", { signal }),
    () => busy.get("SIGNED", { signal }),
    () => busy.changeMembers({ newKey: true, signal }),
    () => busy.repair({ signal }),
    () => SecretsDocument.parse(before, { pin: null, signal }),
  ]) {
    await expect(call()).rejects.toMatchObject({ code: "ABORTED" });
  }
  expect(`${busy}`).toBe(before);
  const timed = AbortSignal.timeout(1);
  const setMany = async () => {
    for (let i = 0; i < 2000; i++) await busy.set(`V${i}`, "x", { signal: timed });
  };
  await expect(setMany()).rejects.toMatchObject({ code: "ABORTED" });
});
