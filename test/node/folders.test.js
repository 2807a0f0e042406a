import { appendFileSync, truncateSync } from "node:fs";
import { expect, test } from "vitest";
import { encryptFolder, extractFolder, listFolder } from "../../src/node/index.ts";
import { codeOf, noise, sha256 } from "../support/bytes.js";
import { keysetOf } from "../support/people.js";
import { Sandbox } from "../support/sandbox.js";

const key = await keysetOf("ada");
const MIB = 2 ** 20;

const changes = { grows: (path) => appendFileSync(path, "more"), shrinks: (path) => truncateSync(path, 2 * MIB) };

test.for([
  ["grows", false],
  ["shrinks", false],
  ["shrinks", true],
])("a long file that %s while it is read is named, and never restored (%#)", async ([change, compress]) => {
  const box = new Sandbox();
  box.write("in/b", noise(300_000));
  box.write("in/c", noise(300_000));
  function encrypting(options) {
    const path = box.write("in/a", Buffer.alloc(4 * MIB, "log "));
    let isChanged = false;
    function onProgress() {
      if (!isChanged) changes[change](path);
      isChanged = true;
    }
    return encryptFolder(box.path("in"), box.path("sealed"), { to: [key], compress, onProgress, ...options });
  }
  await expect(encrypting()).rejects.toMatchObject({ reason: "cannot_store", details: { path: box.path("in/a") } });
  expect(box.list()).toEqual(["in"]);
  expect(await encrypting({ skipErrors: true })).toMatchObject({ entries: 2, skipped: [{ path: "a" }] });
  await extractFolder(box.path("sealed"), box.path("out"), { keys: [key] });
  expect([box.list("out"), sha256(box.read("out/c"))]).toEqual([["b", "c"], sha256(noise(300_000))]);

  const cut = box.write("cut", box.read("sealed").subarray(0, -1));
  const { entries, damage } = await listFolder(cut, { keys: [key], salvage: true });
  expect([entries[0].path, damage.lost[0]]).toEqual(["b", "a"]);
});

test("many files, and a range long enough for the threads, come back", async () => {
  const box = new Sandbox();
  for (let i = 0; i < 300; i++) box.write(`in/${i}`, `file ${i}`);
  box.write("in/150-long", noise(21 * MIB));
  await encryptFolder(box.path("in"), box.path("sealed"), { to: [key], signWith: key });
  await extractFolder(box.path("sealed"), box.path("out"), { keys: [key], from: [key] });
  expect(box.exec("diff", ["-r", "in", "out"])).toMatchObject({ status: 0, stdout: "" });

  const stop = new AbortController();
  const options = { keys: [key], from: [key], signal: stop.signal, onProgress: () => stop.abort() };
  expect(await codeOf(extractFolder(box.path("sealed"), box.path("aborted"), options))).toBe("ABORTED");
  expect(box.list()).toEqual(["in", "out", "sealed"]);
});

test("a slip for an option that spares files is refused before any is touched", async () => {
  const refusal = (name) => ({ code: "USAGE", reason: "ignored_option", details: { name } });
  const { encryptFolder, openKeys, rekeyFiles } = await import("../../src/node/index.ts");
  await expect(encryptFolder("none", "none.kaon", { to: [], excludes: ["*"] })).rejects.toMatchObject(
    refusal("excludes"),
  );
  for (const name of ["dryrun", "dry_run", "onlyto"])
    await expect(rekeyFiles(["none"], { [name]: true })).rejects.toMatchObject(refusal(name));
  await expect(openKeys({ policy: { minCategory: 5 } })).rejects.toMatchObject(refusal("policy"));
});
