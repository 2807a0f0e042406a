import { truncateSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { encryptFolderStream } from "../../src/index.ts";
import { drain } from "../support/bytes.js";
import { peer } from "../support/needs.js";
import { machineOf } from "../support/people.js";

const peers = ["unzip", "bsdtar", "python3"].map(peer);

describe.skipIf(peers.includes(undefined))("ZIP64", async () => {
  const box = await machineOf("ada");
  function printed(line) {
    const { status, stdout, stderr } = box.shell(`set -eo pipefail; ${line}`, { timeout: 500_000 });
    expect(status, stderr).toBe(0);
    return stdout;
  }

  /** What kaon and three other readers find in the entry `z`. */
  const lastEntry = () =>
    printed(`kaon decrypt a.kaon -o a.zip --no-sync; kaon extract a.kaon z --stdout; unzip -p a.zip z; bsdtar -xOf a.zip z
      python3 -c 'import zipfile; print(zipfile.ZipFile("a.zip").read("z").decode(), end="")'; rm a.zip`);

  test("holds more than 65,535 entries", async () => {
    const entries = [...Array.from({ length: 70_000 }, (_, i) => ({ path: String(i) })), { path: "z", data: "last " }];
    box.write("a.kaon", (await drain(await encryptFolderStream(entries, { to: [box.key] }))).bytes);
    expect(lastEntry()).toBe("last ".repeat(4));
    expect(box.json("extract a.kaon --list").entries).toHaveLength(70_001);
  });

  test.for(["", "--level 1"])("holds a file past 4 GiB, and one behind it (%s)", (flags) => {
    truncateSync(box.write("big/huge", "start"), 2 ** 32 + 5);
    box.write("big/z", "last ");
    printed(`kaon encrypt big ${flags} -f -o a.kaon --no-sync; kaon extract a.kaon huge --stdout | cmp - big/huge`);
    expect(lastEntry()).toBe("last ".repeat(4));
  });
});
