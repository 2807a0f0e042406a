import { mkdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, test } from "vitest";
import { vectors } from "./needs.js";
import { Sandbox } from "./sandbox.js";

/** The folder of a second implementation's quorums, folders, signed texts, teams and data keys. */
export const additions = vectors("additions");

export const additionsManifest = additions ? JSON.parse(readFileSync(join(additions, "manifest.json"))) : { cases: [] };

/** Declares a test for each of the manifest's cases of one part: "quorum", "folder", "text" or "team". */
export function testAdditions(part) {
  describe.skipIf(!additions)(`a second implementation's ${part} cases`, () => {
    const cases = additionsManifest.cases.filter((vector) => vector.part === part);
    test("the manifest has some", ({ expect }) => expect(cases).not.toEqual([]));

    test.concurrent.for(cases)("$name", async ({ steps, exit, stdout }, { expect }) => {
      const box = new Sandbox();
      const out = box.path("out");
      mkdirSync(out);
      for (const step of steps) {
        const words = step.filter((word) => word !== "?").map((word) => word.replace(/^OUT(?=\/|$)/, out));
        const result = await box.start(words, { cwd: additions }).done;
        const said = `kaon ${words.join(" ")}: ${result.stderr}`;
        expect(result.stderr).not.toMatch(/^\s+at |internal error/m);
        if (step === steps.at(-1)) {
          expect(exit === "fails" ? [1, 3, 4] : [exit], said).toContain(result.status);
          if (stdout !== null) expect(result.stdout).toBe(stdout);
        } else if (step[0] !== "?") expect(result.status, said).toBe(0);
      }
    });
  });
}
