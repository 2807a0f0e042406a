import { readdirSync } from "node:fs";
import { expect, test } from "vitest";
import { fromRoot } from "../../scripts/project.js";
import { Sandbox } from "../support/sandbox.js";

const families = readdirSync(fromRoot("fuzz/families")).map((name) => name.replace(/\.js$/, ""));

test.each(families)("a short seeded pass of the fuzzer finds nothing in %s", (family) => {
  const words = [fromRoot("fuzz/run.js"), family, "--runs", "500", "--seed", "1"];
  const { status, stdout, stderr } = new Sandbox().exec(process.execPath, words);
  expect(stdout + stderr).toMatch(/: 500 inputs, .* no finding/);
  expect(status).toBe(0);
});
