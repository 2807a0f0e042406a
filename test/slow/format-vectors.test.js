import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { sha256 } from "../support/bytes.js";
import { folder, manifest, readVector } from "../support/kaon-vectors.js";
import { Sandbox } from "../support/sandbox.js";

const EXIT_CODES = { ok: 0, invalid: 1, "no-key": 3, limit: 4 };

const each = (flag, names) => names.flatMap((name) => [flag, join(folder, name)]);

describe.skipIf(!folder)("a second implementation's files, through the command", () => {
  test.concurrent.for(manifest.cases)("$name", async (vector, { expect }) => {
    const { passphrase, context } = vector;
    const box = new Sandbox(passphrase && { KAON_PASSPHRASE: passphrase, KAON_MESSAGE_PASSPHRASE: passphrase });
    box.write("file", readVector(vector.file));
    if (vector.data) box.write("data", readVector(vector.data));
    const before = box.list();
    const command = {
      decrypt: ["decrypt", "file", "-o", "out", "--allow-forwarded", ...each("-k", vector.keys)],
      "verify-attached": ["verify", "file", "--attached", "-o", "out"],
      "verify-detached": ["verify", "data", "--signature", "file"],
    }[vector.op];
    const flags = [...each("--from", vector.from), ...(context ? ["--context", context] : []), "--report", "../report"];
    const { status, stderr } = await box.start([...command, ...flags]).done;

    expect(status, stderr).toBe(EXIT_CODES[vector.expect]);
    const report = JSON.parse(box.read("../report"));
    if (vector.expect !== "ok") {
      expect(stderr).toBe(`kaon: ${report.error.message}\n`);
      expect(report.error.code).not.toBe("INTERNAL");
      expect(box.list()).toEqual(before);
      return;
    }
    expect(sha256(box.read(vector.data ? "data" : "out"))).toBe(vector.sha256);
    expect(report).toMatchObject({
      signed: vector.from.length > 0,
      forwarded: !!vector.forwarded,
      filename: vector.filename ?? null,
    });
    expect(new Map(Object.entries(report.headers))).toEqual(new Map(vector.headers));
  });

  test("a forwarded message needs --allow-forwarded only with --from", () => {
    const vector = manifest.cases.find(({ forwarded }) => forwarded);
    const command = ["decrypt", join(folder, vector.file), ...each("-k", vector.keys), ...each("--from", vector.from)];
    expect(new Sandbox().fails(command, 4, /--allow-forwarded/).stdout).toBe("");
  });
});
