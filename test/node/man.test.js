import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { MAN_FOLDER, manPages } from "../../scripts/man.js";
import { filesIn, fromRoot } from "../../scripts/project.js";
import { peer } from "../support/needs.js";
import { Sandbox } from "../support/sandbox.js";

const manifest = JSON.parse(readFileSync(fromRoot("package.json"), "utf8"));
const man = peer("man");

test("package.json names a page for each command, and they are all built", () => {
  const built = filesIn(MAN_FOLDER);
  const commands = filesIn("src/commands").map((file) => `kaon-${file.slice(0, -3).replaceAll("/", "-")}.1`);
  expect(built).toEqual(expect.arrayContaining(["kaon.1", "kaon-key.1", ...commands]));
  expect(manifest.man).toEqual(built.map((name) => `${MAN_FOLDER}/${name}`));
});

describe.skipIf(!man)("real man", () => {
  const box = new Sandbox({ LC_ALL: "C.UTF-8", MANWIDTH: "200" });
  const shown = (words, env) => {
    const { status, stdout, stderr } = box.exec(man, ["--warnings", ...words], { env });
    expect({ status, stderr }).toEqual({ status: 0, stderr: "" });
    return stdout;
  };

  test("finds the pages by MANPATH", () => {
    const env = { MANPATH: fromRoot("dist/man") };
    expect(shown(["kaon"], env)).toMatch(/kaon-encrypt\(1\).*--home DIR.*EXIT CODES.*WRONG_PASSPHRASE/s);
    expect(shown(["kaon", "encrypt"], env)).toMatch(/kaon encrypt \[FILE\].*-o, --output OUT.*EXAMPLES/s);
  });

  test("shows as text whatever roff would obey or change", () => {
    const texts = [".so /dev/null", "'br", 'a\\fBb\\*(x \\" c', "--flag='~/a^b'", "Zoë … 鍵"];
    const [text, rows] = [texts.join("\n"), texts.map((line) => [line, line])];
    const examples = [{ description: text, command: `${text}\n\`date\`` }];
    const commands = [{ id: "odd", usage: "odd", summary: texts[0], description: text, rows, examples }];
    const [[name, roff]] = manPages({ commands, topics: {}, globalRows: [] });
    const page = shown(["-l", box.write(name, roff)]);
    for (const line of texts) expect(page.split(line).length - 1, line).toBeGreaterThanOrEqual(5);
    expect(page).toContain("`date`");
  });

  // npm 12 links no man pages.
  const links = Number.parseInt(execFileSync("npm", ["--version"], { encoding: "utf8" }), 10) < 12;
  test.runIf(links)("finds them after a global install", () => {
    const prefix = box.path("prefix");
    const words = ["install", "--global", "--offline", "--ignore-scripts", "--prefix", prefix, fromRoot()];
    expect(box.exec("npm", words)).toMatchObject({ status: 0 });
    const env = { PATH: `${prefix}/bin:${box.env.PATH}` };
    expect(shown(["kaon-key-generate"], env)).toContain("kaon key generate");
  });
});
