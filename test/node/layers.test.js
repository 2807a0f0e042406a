import { readFileSync } from "node:fs";
import { posix } from "node:path";
import { expect, test } from "vitest";
import { filesIn, fromRoot } from "../../scripts/project.js";
import { registry } from "../../src/index.ts";

/** A folder may import its own line and those above. */
const LAYERS = [
  ["errors.ts", "error-reasons.ts"],
  ["arguments.ts", "encoding"],
  ["primitives"],
  ["schemes"],
  ["envelope"],
  ["keyset"],
  ["trust"],
  ["message"],
  ["secrets", "folder", "data-keys", "nacl", "formats"],
  ["index.ts"],
  ["node", "page"],
  ["cli"],
  ["commands"],
];

const rankOf = (file) => LAYERS.findIndex((names) => names.includes(file.split("/")[0]));
const withoutComments = (code) => code.replace(/^\s*(\/\*[\s\S]*?\*\/|\/\/.*)/gm, "");

const sources = filesIn("src")
  .filter((file) => file.endsWith(".ts"))
  .map((file) => {
    const code = withoutComments(readFileSync(fromRoot("src", file), "utf8"));
    return { file, code, imports: [...code.matchAll(/(?:from |import\()"([^"\s]+)"/g)].map((match) => match[1]) };
  });

const filesWhere = (offends) => sources.filter(offends).map(({ file }) => file);

test("imports point only up the layers", () => {
  expect(sources.flatMap(({ imports }) => imports).length).toBeGreaterThan(400);
  const targetOf = (file, name) => (name === "#primitives" ? "primitives" : posix.join(posix.dirname(file), name));
  const pointsDown = ({ file, imports }) =>
    rankOf(file) < 0 || imports.some((name) => /^[.#]/.test(name) && rankOf(targetOf(file, name)) > rankOf(file));
  expect(filesWhere(pointsDown)).toEqual([]);
});

test("only the Node layers use Node", () => {
  const usesNode = ({ file, code }) =>
    !/^(node|cli|commands|primitives\/node)/.test(file) && /"node:|\bBuffer[.(]|\bprocess\./.test(code);
  // It looks whether there is a Buffer before it uses one.
  expect(filesWhere(usesNode).filter((file) => file !== "encoding/base64.ts")).toEqual([]);
});

test("the portable layers read the clock in one place", () => {
  const readsClock = ({ file, code }) => rankOf(file) < rankOf("node") && /Date\.now|new Date\(\)/.test(code);
  expect(filesWhere(readsClock)).toEqual(["encoding/time.ts"]);
});

test("only src/schemes compares an algorithm's name", () => {
  const names = [...registry.signs, ...registry.kems, ...registry.ciphers].map(({ name }) =>
    name.replaceAll("+", "\\+"),
  );
  const comparison = new RegExp(`([=!]== |case )"(${names.join("|")})"`);
  expect(filesWhere(({ file, code }) => !file.startsWith("schemes/") && comparison.test(code))).toEqual([]);
});

test("commands hold no cryptography", () => {
  const isCrypto = (name) => /^(node:crypto|#primitives|@noble)/.test(name);
  expect(filesWhere(({ file, imports }) => /^(cli|commands)\//.test(file) && imports.some(isCrypto))).toEqual([]);
});
