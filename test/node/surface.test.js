import { copyFileSync, symlinkSync } from "node:fs";
import { expect, test } from "vitest";
import launcher from "../../bin/launch.js";
import { fromRoot, ROOT } from "../../scripts/project.js";
import { hiddenTypes, publicDeclarations } from "../support/declarations.js";
import { Sandbox } from "../support/sandbox.js";

const matchesFrozen = (lines, name) =>
  expect(`${lines.join("\n")}\n`).toMatchFileSnapshot(`../frozen/surface/${name}.txt`);

test("the exported API", async () => {
  await matchesFrozen([publicDeclarations()], "api");
});

test("every type that a public signature mentions can be imported", () => {
  expect(hiddenTypes()).toEqual([]);
});

test("a program that was written against the first release's types compiles", () => {
  const box = new Sandbox();
  box.write("node_modules/.keep", "");
  symlinkSync(ROOT, box.path("node_modules/kaon"));
  symlinkSync(fromRoot("node_modules/@types"), box.path("node_modules/@types"));
  copyFileSync(fromRoot("test/frozen/surface/program.mts"), box.path("program.mts"));
  const compilerOptions = { module: "nodenext", strict: true, skipLibCheck: true, noEmit: true, types: ["node"] };
  box.write("tsconfig.json", JSON.stringify({ compilerOptions }));
  expect(box.exec(process.execPath, [fromRoot("node_modules/typescript/bin/tsc")])).toMatchObject({
    status: 0,
    stdout: "",
  });
});

test("the commands and their flags", async () => {
  const { allCommands, usageOf, globalFlags } = await launcher.load().entryPoints.loadHelp();
  const spell = ([name, { char, type, multiple, required, allowNo, options }]) =>
    `    --${allowNo ? "[no-]" : ""}${[name, char && `-${char}`, type === "option" && (options?.join("|") ?? "VALUE"), multiple && "repeatable", required && "required"].filter(Boolean).join(" ")}`;
  const commands = (await allCommands()).flatMap(([id, command]) => [
    `kaon ${usageOf(id, command)}`,
    ...Object.entries(command.flags ?? {})
      .map(spell)
      .sort(),
  ]);
  await matchesFrozen(["every command", ...Object.entries(globalFlags).map(spell), ...commands], "commands");
});

function fieldsOf(value, path = "") {
  if (value === null || typeof value !== "object") return [`    ${path}: ${value === null ? "null" : typeof value}`];
  const entries = Array.isArray(value)
    ? value.map((item) => [`${path}[]`, item])
    : Object.entries(value).map(([name, item]) => [`${path}.${name}`, item]);
  return entries.length > 0 ? entries.flatMap(([inner, item]) => fieldsOf(item, inner)) : [`    ${path}: empty`];
}

test("the JSON fields", async () => {
  const box = new Sandbox();
  box.write("data", "data");
  box.keyFile("bob");
  const lines = [
    "key generate --name ada --email ada@example.org --comment work --expires 2y --no-passphrase --json",
    "key import bob.key.pub --json",
    "key trust bob verified --json",
    "key list --json",
    "key show ada --json",
    "encrypt data -s --header a=b -o sealed --report -",
    "decrypt sealed -o opened --report -",
    "sign data --comment note -o data.ksig --report -",
    "verify data --json",
    "sign data --attached -o signed --report -",
    ...["sealed", "signed", "data.ksig", "bob.key.pub", "data"].map((name) => `inspect ${name} --json`),
    "schemes --json",
    "config --json",
    "agent status --json",
    "audit sealed data.ksig --json",
    "rekey sealed --add bob --json",
    "secrets init vault -r ada",
    "secrets set vault A",
    "secrets list vault --json",
    "secrets diff vault vault --json",
    "secrets members list vault --json",
    "key rotate ada --json",
  ];
  const shapes = lines.flatMap((line) => {
    const { stdout } = box.kaon(line, { input: "value" });
    return /--json|--report/.test(line) ? [`kaon ${line}`, ...new Set(fieldsOf(JSON.parse(stdout)).sort())] : [];
  });
  await matchesFrozen(shapes, "json");
});
