import fc from "fast-check";
import { beforeAll, describe, expect, test } from "vitest";
import { parse as parseYaml } from "yaml";
import { decrypt, encrypt, generateKeyset, KaonError, revokeKeyset } from "../../src/index.ts";
import { registry } from "../../src/schemes/registry.ts";
import { describeSecrets } from "../../src/secrets/describe.ts";
import { openDocumentKey, sealDocumentKey } from "../../src/secrets/document-key.ts";
import { readHistory, writeChange } from "../../src/secrets/history.ts";
import { SecretsDocument } from "../../src/secrets/index.ts";
import { headerLinesOf, readLayout } from "../../src/secrets/layout.ts";
import { isSecretsDocument } from "../../src/secrets/recognise.ts";

let alice, bob, carol, eve, base;
const text = ({ data }) => new TextDecoder().decode(data);
const open = (source, key, options) =>
  SecretsDocument.parse(`${source}`, { pin: null, keys: key && [key], ...options });
const refusal = (code, pattern = /./) => ({ code, message: expect.stringMatching(pattern) });
const lineOf = (source, name) => `${source}`.split("\n").find((line) => line.startsWith(`  ${name}: `));
const valueLines = (source) => `${source}`.split("values:\n")[1];

async function changed(source, key, change) {
  const document = await open(source, key);
  await document.changeMembers(change);
  return document;
}

/** What someone who can write the file, but does not go through the library's checks, could append. */
async function withChange(source, edit, signWith) {
  const { header, lines } = await readLayout(`${source}`);
  const { latest } = await readHistory(header, registry);
  const { line } = await writeChange(
    { time: 1, key: null, added: [], removed: [], ...edit },
    { state: latest.state, signWith },
  );
  const members = [...header.members, ...(edit.added ?? []).map(({ fingerprint }) => fingerprint)];
  const head = headerLinesOf({ ...header, members, history: [...header.history, line] }, []);
  return [...head, ...lines.map(({ text }) => text)].join("\n");
}

beforeAll(async () => {
  const scheme = "Ed25519::ML-KEM-768";
  [alice, bob, carol, eve] = await Promise.all(
    ["Alice", "Bob", "Carol", "Eve"].map((name) => generateKeyset({ name }, { scheme })),
  );
  const document = await SecretsDocument.create({ members: [alice, bob], scheme });
  await document.set("A", "one", { signWith: alice });
  await document.set("B", "two");
  base = document;
});

describe("values", () => {
  test("any bytes under any name come back, and a YAML reader sees the same names", async () => {
    const names = fc.oneof(
      fc.constantFrom("__proto__", "no", "007", "null", "a: b", '"', "\\", "#", "~", " "),
      fc.string({ minLength: 1 }),
    );
    const entries = fc.uniqueArray(fc.tuple(names, fc.uint8Array()), {
      selector: ([name]) => name,
      minLength: 1,
      maxLength: 4,
    });
    const property = fc.asyncProperty(entries, async (values) => {
      const writer = await open(base);
      for (const [name, value] of values) await writer.set(name, value);
      const reader = await open(writer, bob);
      for (const [name, value] of values) expect((await reader.get(name)).data).toEqual(value);
      const yaml = parseYaml(`${writer}`, { version: "1.1", mapAsMap: true });
      expect([...yaml.get("values").keys()]).toEqual(reader.names);
    });
    await fc.assert(property, { numRuns: 20 });
  });

  test("a line is an ordinary message to the document's keyset", async () => {
    const { header } = await readLayout(`${base}`);
    const { latest } = await readHistory(header, registry);
    const { keyset } = await openDocumentKey(header.keys.get(base.state), latest, [bob], {});
    const message = Buffer.from(lineOf(base, "A").split(": ")[1], "base64");
    const options = {
      keys: [keyset],
      from: [alice],
      refuseForwarded: true,
      context: `kaon/1 secrets value ${base.id} A`,
    };
    expect(text(await decrypt(message, options))).toBe("one");
  });

  test("a value cannot move to another name or document, and its neighbours still open", async () => {
    const moved = await open(`${base}`.replace(lineOf(base, "B"), lineOf(base, "A").replace("A", "B")), alice);
    await expect(moved.get("B")).rejects.toMatchObject(refusal("DAMAGED", /^B: .*moved/));
    expect(text(await moved.get("A"))).toBe("one");
    const other = await open(`${await SecretsDocument.create({ members: [alice] })}${lineOf(base, "A")}`, alice);
    await expect(other.get("A")).rejects.toMatchObject(refusal("DAMAGED", /not encrypted to this document/));
  });

  test("values around a chunk's size come back, and not if they are cut", async () => {
    const document = await open(base, alice);
    // The content header of a new, unsigned value takes 40 bytes, so this fills one chunk exactly.
    const filling = 2 ** 18 - 40;
    for (const size of [filling - 1, filling, filling + 1, 2 ** 19]) {
      await document.set(`S${size}`, "x".repeat(size));
      expect(text(await document.get(`S${size}`))).toBe("x".repeat(size));
    }
    const message = Buffer.from(lineOf(document, `S${filling}`).split(": ")[1], "base64");
    for (const cut of [1, 16, 17, 2 ** 18 + 32]) {
      const damaged = await open(`${base}  S${filling}: ${message.subarray(0, -cut).toString("base64")}`, alice);
      await expect(damaged.get(`S${filling}`)).rejects.toMatchObject(refusal("DAMAGED"));
    }
  });

  test("a compressed value is refused", async () => {
    const options = { to: [base.key], compress: true, context: `kaon/1 secrets value ${base.id} Z` };
    const message = await encrypt("x", { ...options, headers: { versions: "0123456789abcdef" } });
    const document = await open(`${base}  Z: ${Buffer.from(message).toString("base64")}`, alice);
    await expect(document.get("Z")).rejects.toMatchObject(refusal("MALFORMED", /compressed/));
  });

  test("`from` demands a signature, and a compromised signer's value is refused without it too", async () => {
    const document = await open(base, bob);
    expect((await document.get("A", { from: [alice] })).signer.id).toBe(alice.id);
    await expect(document.get("A", { from: [bob] })).rejects.toMatchObject(refusal("WRONG_SIGNER"));
    await expect(document.get("B", { from: [alice] })).rejects.toMatchObject(refusal("NOT_SIGNED"));
    await document.set("C", "three", { signWith: eve });
    expect(await document.get("C")).toMatchObject({ signer: null, warnings: [expect.stringMatching(/unknown/)] });
    const informed = await open(base, bob, { keysets: [await revokeKeyset(alice, { reason: "compromised" })] });
    await expect(informed.get("A")).rejects.toMatchObject(refusal("REVOKED"));
    await expect(informed.get("A", { from: [alice] })).rejects.toMatchObject(refusal("REVOKED"));
    await expect(informed.set("C", "x")).rejects.toMatchObject({ code: "REVOKED", reason: "unfit_member" });
  });

  test("limits and the policy bind what is set", async () => {
    const document = await open(base, null, { policy: { requireHybrid: true } });
    await expect(document.set("C", "x")).rejects.toMatchObject(refusal("POLICY"));
    await expect(document.set("C", new Uint8Array(2 ** 23 + 1))).rejects.toMatchObject(refusal("LIMIT"));
    for (const name of ["", "a\nb", "\u202e", "x".repeat(257)]) {
      await expect(document.set(name, "x")).rejects.toMatchObject(refusal("USAGE"));
    }
    expect(`${document}`).toBe(`${base}`);
  });

  test("line ends and comments stay, and a BOM or UTF-16 is read", async () => {
    const source = `${base}`
      .replace("  B: ", "  # about B\n  B: ")
      .replace(/^[^#\n]+$/gm, "$& # note")
      .replaceAll("\n", "\r\n");
    const document = await open(source);
    await document.set("AB", "x");
    expect(`${document}`.replace(/ {2}AB: .*\r\n(?= {2}# about B)/, "")).toBe(source);
    const utf16 = Buffer.from(`\ufeff${source}`, "utf16le");
    expect(isSecretsDocument(utf16.subarray(0, 100))).toBe(true);
    expect(text(await (await SecretsDocument.parse(utf16, { pin: base.pin, keys: [bob] })).get("B"))).toBe("two");
  });
});

describe("members", () => {
  test("adding leaves the values' lines alone", async () => {
    const next = await changed(base, bob, { add: [carol] });
    expect(valueLines(next)).toBe(valueLines(base));
    expect(text(await (await open(next, carol)).get("B"))).toBe("two");
  });

  test("removing makes a new key, and signatures survive it", async () => {
    const next = await changed(base, alice, { remove: [bob], add: [carol] });
    expect(next.key.id).not.toBe(base.key.id);
    expect(text(await (await open(next, carol)).get("A", { from: [alice] }))).toBe("one");
    await expect((await open(next, bob)).get("A")).rejects.toMatchObject(refusal("NO_KEY"));
    const spliced = await open(`${base}`.replace(valueLines(base), valueLines(next)), bob);
    await expect(spliced.get("A")).rejects.toMatchObject(refusal("DAMAGED"));
  });

  test("removing is all or nothing", async () => {
    const source = `${base}`.replace(lineOf(base, "B"), lineOf(base, "A").replace("A", "B"));
    const document = await open(source, alice);
    await expect(document.changeMembers({ remove: [bob] })).rejects.toMatchObject(refusal("DAMAGED", /^B:/));
    expect(`${document}`).toBe(source);
  });

  test("the rules for recipients apply", async () => {
    const classical = await generateKeyset({ name: "Old" }, { scheme: "Ed25519::X25519" });
    await expect(changed(base, alice, { add: [classical] })).rejects.toMatchObject(refusal("CLASSICAL"));
    await expect(SecretsDocument.create({ members: [classical] })).rejects.toMatchObject(refusal("CLASSICAL"));
    const mixed = await changed(base, alice, { add: [classical], allowClassical: true });
    expect(await (await changed(mixed, alice, { remove: [bob] })).members()).toHaveLength(2);
    const retired = await revokeKeyset(carol, { reason: "retired" });
    await expect(changed(base, alice, { add: [retired] })).rejects.toMatchObject(refusal("REVOKED"));
    await expect(changed(base, alice, { remove: [alice, bob] })).rejects.toMatchObject(refusal("USAGE", /no member/));
    await expect(changed(base, alice, { remove: [eve] })).rejects.toMatchObject(refusal("USAGE", /not a member/));
    await expect(changed(base, eve, { add: [eve] })).rejects.toMatchObject(refusal("NO_KEY"));
  });

  test("nobody joins by editing the file, even for a reader with no pin", async () => {
    const listed = `${base}`.replace("members:\n", `members:\n  - "${eve.fingerprint}"\n`);
    await expect(open(listed)).rejects.toMatchObject(refusal("DAMAGED", /list of members/));
    const posingAsAlice = { public: alice.public, sign: (message) => eve.sign(message) };
    for (const signer of [eve, posingAsAlice]) {
      await expect(open(await withChange(base, { added: [eve.public] }, signer))).rejects.toMatchObject(
        refusal("BAD_SIGNATURE"),
      );
    }
    const afterBob = await changed(base, alice, { remove: [bob] });
    await expect(open(await withChange(afterBob, { added: [bob.public] }, bob))).rejects.toMatchObject(
      refusal("BAD_SIGNATURE"),
    );
  });

  test("a removal must bring a key that was never used", async () => {
    for (const key of [null, base.key]) {
      const source = await withChange(base, { removed: [bob.fingerprint], key }, alice);
      await expect(open(source)).rejects.toMatchObject(refusal("MALFORMED", /needs a new key/));
    }
  });

  test("an envelope with another key in it is refused", async () => {
    const envelope = (await readLayout(`${base}`)).header.keys.get(base.state);
    const source = `${base}`.replace(envelope, await sealDocumentKey(eve, base.state, [alice.public], {}));
    await expect((await open(source, alice)).get("A")).rejects.toMatchObject(refusal("DAMAGED", /replaced/));
  });

  test("it can be described without a key", async () => {
    const found = await describeSecrets(`${base}  C: broken\n`);
    expect(found).toMatchObject({ id: base.id, names: ["A", "B", "C"], faulty: ["C"], ciphers: ["AES-256-GCM"] });
    expect(found.members.map(({ id }) => id)).toEqual([alice.id, bob.id]);
  });
});

describe("the pin", () => {
  test("a reader follows several changes, by members it never saw", async () => {
    const next = await changed(
      await changed(await changed(base, alice, { add: [carol] }), carol, { remove: [alice] }),
      carol,
      { newKey: true },
    );
    for (const pin of [base.pin, base.state]) expect((await open(next, bob, { pin })).pin.states).toHaveLength(4);
  });

  test("another document, a fork and a rollback all stop", async () => {
    const { pin, state } = await changed(base, alice, { remove: [bob] });
    const fork = await changed(base, bob, { remove: [alice], add: [eve] });
    const other = await SecretsDocument.create({ members: [alice, eve] });
    await expect(open(other, null, { pin })).rejects.toMatchObject(refusal("BAD_SIGNATURE", /another document/));
    await expect(open(`${other}`.replace(other.id, base.id))).rejects.toMatchObject(refusal("MALFORMED", /id/));
    await expect(open(fork, null, { pin, allowRollback: true })).rejects.toMatchObject(refusal("BAD_SIGNATURE"));
    await expect(open(base, null, { pin })).rejects.toMatchObject(refusal("DISTRUSTED", /older key/));
    await expect(open(base, null, { pin: state })).rejects.toMatchObject(refusal("BAD_SIGNATURE"));
    await expect(open(base, null, { pin: undefined })).rejects.toMatchObject(refusal("USAGE"));

    const old = await open(base, alice, { pin, allowRollback: true });
    expect([text(await old.get("B")), old.pin]).toEqual(["two", pin]);
    await expect(old.set("C", "x")).rejects.toMatchObject(refusal("DISTRUSTED"));
  });

  test("a branch that only misses an addition takes values, but no change of members", async () => {
    const { pin } = await changed(base, alice, { add: [carol] });
    const behind = await open(base, alice, { pin });
    await behind.set("C", "x");
    expect(behind.pin).toEqual(pin);
    await expect(behind.changeMembers({ remove: [bob] })).rejects.toMatchObject(refusal("DISTRUSTED"));
  });

  test("a change by a key that is known to be compromised stops", async () => {
    const keysets = [await revokeKeyset(bob, { reason: "compromised" })];
    const next = await changed(base, bob, { add: [eve] });
    await expect(open(next, null, { pin: base.pin, keysets })).rejects.toMatchObject(refusal("REVOKED"));
  });
});

test("a damaged document gives the right value or a KaonError", async () => {
  const source = `${await changed(base, alice, { add: [carol] })}`;
  const damage = fc.tuple(
    fc.nat(source.length),
    fc.nat(3),
    fc.string({ maxLength: 3, unit: fc.constantFrom(...'AQ/=\n "#:-') }),
  );
  const property = fc.asyncProperty(damage, async ([at, cut, added]) => {
    const read = async () =>
      text(await (await open(source.slice(0, at) + added + source.slice(at + cut), carol)).get("A"));
    const result = await read().catch((error) => error);
    if (result !== "one") expect(result).toBeInstanceOf(KaonError);
  });
  await fc.assert(property, { numRuns: 60 });
});
