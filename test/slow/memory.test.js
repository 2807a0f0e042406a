import { pathToFileURL } from "node:url";
import { expect, test } from "vitest";
import { fromRoot } from "../../scripts/project.js";
import { Sandbox } from "../support/sandbox.js";

const urlOf = (path) => JSON.stringify(pathToFileURL(fromRoot(path)));

/** Runs a script with a 48 MiB heap, and returns what it logs and its peak memory. */
function capped(body) {
  const source = `import * as kaon from ${urlOf("dist/lib/index.js")};
    const codeOf = (call) => call.then(() => "ok", (error) => error.code);
    const result = await (async () => { ${body} })();
    console.log(JSON.stringify({ result, peakMiB: process.resourceUsage().maxRSS / 1024 }));`;
  const { stdout, stderr } = new Sandbox().exec(process.execPath, [
    "--max-old-space-size=48",
    "--input-type=module",
    "-e",
    source,
  ]);
  expect(stderr).toBe("");
  return JSON.parse(stdout);
}

test("inputs at and past every limit are read in a small heap", () => {
  const { result } = capped(`
    const { limitCases } = await import(${urlOf("test/support/limit-cases.js")});
    const codes = [];
    for (const { limit, read } of await limitCases(kaon)) codes.push([await codeOf(read(limit)), await codeOf(read(limit + 1))]);
    return codes;`);
  expect(result.length).toBeGreaterThan(10);
  for (const [atLimit, past] of result) expect([atLimit === "LIMIT", past]).toEqual([false, "LIMIT"]);
});

test("a gzip bomb of 4 GiB stops at the default limit of 1 GiB", () => {
  // One block that inflates to 16 MiB, repeated.
  const { result, peakMiB } = capped(`
    const { deflateRawSync, constants } = await import("node:zlib");
    const block = deflateRawSync(Buffer.alloc(2 ** 24), { finishFlush: constants.Z_FULL_FLUSH });
    const start = (await kaon.pack("", { compress: true })).subarray(0, 27);
    return codeOf(kaon.unpack(Buffer.concat([start, ...Array(256).fill(block)]), {}));`);
  expect(result).toBe("LIMIT");
  expect(peakMiB).toBeLessThan(1500);
});
