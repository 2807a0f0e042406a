import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { parse as parseYaml } from "yaml";
import { KaonError } from "../../src/index.ts";
import { guessFormat, PLAIN_FORMATS, readPlain, writePlain } from "../../src/secrets/plain/formats.ts";

const decode = (bytes) => new TextDecoder("utf-8", { ignoreBOM: true }).decode(bytes);
const read = async (text, format) => [...(await readPlain(text, format))].map(([name, value]) => [name, decode(value)]);

describe.each([
  ["env", "A=pa$$word", "pa$$word"],
  ["env", "export A = 007  # why\r\n", "007"],
  ["env", "A=a#b=c", "a#b=c"],
  ["env", "A=#fff", "#fff"],
  ["env", "A= # nothing", ""],
  ["env", "A='x # \\n $(id) '", "x # \\n $(id) "],
  ["env", "A='it'\\''s'", "it's"],
  ["env", 'A="a\\nb \\"c\\" \\\\"', 'a\nb "c" \\'],
  ["env", 'A="C:\\Users\\me"', "C:\\Users\\me"],
  ["env", 'A="one\r\ntwo"\r\n', "one\ntwo"],
  ["env", "A='one\r\ntwo'\n", "one\r\ntwo"],
  ["env", 'A="C:\\\\temp"', "C:\\temp"],
  ["env", 'A="a:\\n b"', "a:\n b"],
  ["env", "```sh\nexport\u00a0A\u00a0=1\n```\n", "1"],
  ["json", '\n```json\r\n{"A":\u00a0"C:\\\\temp"}\r\n```', "C:\\temp"],
  ["yaml", "~~~\nA: '\u00a0x'\n~~~", "\u00a0x"],
  ["json", '{"A": 12345678901234567890.10}', "12345678901234567890.10"],
  ["json", '// note\n{\n\t"A": true,\n}', "true"],
  ["json", '{"A": "\\ud83d\\ude00\\u0000"}', "😀\0"],
  ["yaml", "A: 12345_54321", "12345_54321"],
  ["yaml", "---\nA: no # why\n", "no"],
  ["yaml", "A: null", "null"],
  ["yaml", "A:\n", ""],
  ["yaml", "A: |\r\n  one\r\n  two\r\n", "one\ntwo\n"],
  ["yaml", "A: !!binary aGk=", "hi"],
])("%s %j", (format, text, value) => {
  test("is read as written", async () => {
    expect(guessFormat("-", text)).toBe(format);
    expect(await read(text, format)).toEqual([["A", value]]);
  });
});

test.each([
  ["env", "A=1\n\nA=hunter2", /line 3: A is already on line 1/],
  ["env", "A='1\n2'\nhunter2", /line 3: expected NAME=VALUE/],
  ["env", 'A=1\nB="hunter2\nC=3', /line 2: .*never closed/],
  ["env", "A='hunter'2", /line 1: text follows/],
  ["env", "A=`hunter2`", /line 1: a backtick/],
  ["env", 'A="C:\\new\\hunter2"', /line 1: .*backslashes/],
  ["env", 'A="hunter2\\$"', /line 1: .*backslashes/],
  ["env", 'A="C:\\temp"', /line 1: .*Windows path/],
  ["env", 'A="x;%APPDATA%\\repos"', /line 1: .*Windows path/],
  ["env", 'A="\\\\nas\\new"', /line 1: .*Windows path/],
  ["json", '{"A": "d:\\backup"}', /line 1: .*Windows path/],
  ["yaml", 'A: "C:\\temp"', /line 1: .*Windows path/],
  ["yaml", "A: 1\nB:\u00a0hunter2\nC: 3", /line 2: .*no-break/],
  ["yaml", "A\u00a0: hunter2", /line 1: .*no-break/],
  ["yaml", "A: hunter2\u200b", /line 1: .*U\+200B/],
  ["yaml", "Try this:\n```yaml\nA: hunter2\n```", /line 2: .*code fence/],
  ["json", "{“A”: “hunter2”}", /line 1: .*curly quotes/],
  ["env", "A=ENC[AES256_GCM,data:hunter2]", /A: still encrypted by sops/],
  ["env", `A="encrypted:B${"hunter2".repeat(20)}"`, /by dotenvx/],
  ["yaml", "A: !vault |\n  $ANSIBLE_VAULT;1.1;AES256\n  hunter2", /by Ansible Vault/],
  ["json", '{"A": "1",\n"A": "hunter2"}', /line 2: A is already on line 1/],
  ["json", '{\n"A": null}', /line 2: null/],
  ["json", '{"A": {"B": "hunter2"}}', /line 1: .*object/],
  ["json", '{"A": "hunter2\\ud800"}', /line 1: .*surrogate/],
  ["json", '{"A": hunter2}', /line 1: expected a value/],
  ["yaml", "A: 1\n'A': hunter2", /line 2: A is already on line 1/],
  ["yaml", "A: 1\nB:\n  C: hunter2", /line 2: .*map/],
  ["yaml", "A: !hunter2", /line 1: .*tag/],
  ["yaml", "A: &hunter2", /line 1: .*anchor/],
  ["yaml", "A: &hunter2 and more", /line 1: .*anchor/],
  ["yaml", "A: *hunter2", /line 1: .*alias/],
  ["yaml", "A: #hunter2", /line 1: .*comment/],
  ["yaml", "A: x\n B hunter2", /line 1: .*next line/],
  ["yaml", "A: 1\n---\nB: hunter2", /line 2: a second/],
  ["yaml", "A: hunter2: x", /line 1: .*not valid YAML/],
])("%s %j is refused with its line, and no secret", async (format, text, pattern) => {
  const error = await readPlain(text, format).catch((error) => error);
  expect(error.message).toMatch(pattern);
  expect(error.message).not.toContain("hunter");
});

const awkward = fc.constantFrom(..."ab \t\r\n'\"\\$`#:-|!é\u0085\u2028\ufeff\x1b\x7f😀");

test.each([
  ["A=one\\ntwo", "one\\ntwo", /^A: \\n outside quotes/],
  ['A="DOMAIN\\tom"', "DOMAIN\tom", /^A: \\t in double quotes/],
  ["A=“x”", "“x”", /^A: its curly quotes/],
])("%j is read with a warning", async (text, value, warning) => {
  const warnings = [];
  expect(decode((await readPlain(text, "env", (line) => warnings.push(line))).get("A"))).toBe(value);
  expect(warnings).toEqual([expect.stringMatching(warning)]);
});

test("a value that only looks like a path comes back", async () => {
  for (const format of PLAIN_FORMATS) {
    const written = decode(writePlain(new Map([["A", new TextEncoder().encode("C:\temp")]]), format));
    expect(await read(written, format)).toEqual([["A", "C:\temp"]]);
  }
});

test.each(["env", "yaml"])("too many values in %s are refused", async (format) => {
  const text = Array.from({ length: 70_000 }, (_, i) => `A${i}${format === "env" ? "=" : ": "}1\n`).join("");
  await expect(readPlain(text, format)).rejects.toMatchObject({ code: "LIMIT" });
});

test.each(["[", "- ", "{"])("YAML of nothing but %j is refused before it is parsed", async (token) => {
  await expect(readPlain(token.repeat(5e6), "yaml")).rejects.toThrow(/line 1: the value is a list/);
});

test.each(["env", "json", "yaml"])("what is written as %s is read back", async (format) => {
  const texts = fc.oneof(
    fc.string({ unit: awkward }),
    fc.array(fc.string()).map((lines) => lines.join("\n")),
  );
  const property = fc.asyncProperty(texts, texts, async (first, second) => {
    const entries = [
      ["__proto__", first],
      ["no", second],
    ];
    const written = decode(
      writePlain(new Map(entries.map(([name, text]) => [name, new TextEncoder().encode(text)])), format),
    );
    expect(await read(written, format)).toEqual(entries);
    if (format === "json") expect(Object.entries(JSON.parse(written))).toEqual(entries);
    if (format === "yaml") expect([...parseYaml(written, { version: "1.1", mapAsMap: true })]).toEqual(entries);
  });
  await fc.assert(property, { numRuns: 200 });
});

test.each(PLAIN_FORMATS)("reading any text as %s ends in values or a KaonError", async (format) => {
  const unit = fc.oneof(awkward, fc.constantFrom(..."{}[],=&*?%", "A=", '"A":', "A: "));
  const property = fc.asyncProperty(fc.string({ unit, maxLength: 20 }), async (text) => {
    const result = await readPlain(text, format).catch((error) => error);
    expect(result instanceof Map || result instanceof KaonError).toBe(true);
  });
  await fc.assert(property, { numRuns: 500 });
  await expect(readPlain(`A: ${"[".repeat(20_000)}`, format)).rejects.toBeInstanceOf(KaonError);
});
