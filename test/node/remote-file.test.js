import { describe, expect, test } from "vitest";
import * as kaon from "../../src/index.ts";
import { checkFiles, decryptFile, extractFolder, listFolder } from "../../src/node/index.ts";
import { drain, noise, sha256 } from "../support/bytes.js";
import { machineOf } from "../support/people.js";
import { serve } from "../support/proxy.js";

const box = await machineOf("ada");
const MIB = 2 ** 20;
const reading = { keys: [box.key], from: [box.key], force: true };
const entries = [
  { path: "before", data: noise(5 * MIB, 1) },
  { path: "wanted", data: "this one" },
  { path: "after", data: noise(5 * MIB, 2) },
];
const writing = { to: [box.key], signWith: box.key, segmentLog: 20 };
const { bytes: folder } = await drain(await kaon.encryptFolderStream(entries, writing));
const data = noise(MIB);
const message = await kaon.encrypt(data, writing);

/** Serves one object. `behave` may change each reply, given its number. */
async function serveObject(object, behave = () => ({})) {
  const log = [];
  const address = await serve(({ headers }, response) => {
    const {
      status,
      ignoresRanges,
      dropAfter,
      tag = '"1"',
      length = true,
      shift = 0,
      most = Infinity,
    } = behave(log.length) ?? {};
    const [, first, last] = /^bytes=(\d+)-(\d*)$/.exec(headers.range);
    const start = ignoresRanges ? 0 : Number(first) + shift;
    const body = object.subarray(
      start,
      ignoresRanges ? undefined : Math.min(Number(last || Infinity) + 1, start + most),
    );
    log.push({ start, size: body.length, ifMatch: headers["if-match"] });
    if (status) return response.writeHead(status).end();
    const range = { "content-range": `bytes ${start}-${start + body.length - 1}/${object.length}` };
    response.writeHead(ignoresRanges ? 200 : 206, {
      etag: tag,
      ...(length && { "content-length": body.length }),
      ...(!ignoresRanges && range),
    });
    if (dropAfter === undefined) response.end(body);
    else response.write(body.subarray(0, dropAfter), () => response.destroy());
  });
  return { url: new URL(`${address}/backup.kaon?signature=hush`), log };
}

async function expectDecrypts({ url }) {
  await decryptFile(url, box.path("out"), reading);
  expect(sha256(box.read("out"))).toBe(sha256(data));
}

test("one file of a folder costs only the ranges around it, all pinned to one version", async () => {
  const { url, log } = await serveObject(folder);
  await extractFolder(url, box.path("one"), { ...reading, paths: ["wanted"] });
  expect(box.read("one/wanted", "utf8")).toBe("this one");
  expect(log.reduce((sum, { size }) => sum + size, 0)).toBeLessThan(2.5 * MIB);
  expect(log.map(({ ifMatch }) => ifMatch)).toEqual([undefined, ...Array(log.length - 1).fill('"1"')]);
});

describe("a server", () => {
  test("that is busy or drops the connection is asked again, from where it ended", async () => {
    const server = await serveObject(message, (n) => [{ status: 503 }, {}, { dropAfter: 300_000 }][n]);
    await expectDecrypts(server);
    expect(server.log).toHaveLength(4);
    expect(server.log[3].start).toBeGreaterThanOrEqual(server.log[2].start);
  });

  test("may give shorter ranges, or only a weak tag", async () => {
    const server = await serveObject(message, () => ({ most: 200_000, tag: 'W/"1"' }));
    await expectDecrypts(server);
    expect(server.log.filter(({ ifMatch }) => ifMatch)).toEqual([]);
  });

  test("may ignore ranges, with a length or without", async () => {
    await expectDecrypts(
      await serveObject(message, (n) => ({ ignoresRanges: true, dropAfter: n ? undefined : 300_000 })),
    );
    await expectDecrypts(await serveObject(message, () => ({ ignoresRanges: true, length: false })));
    const { url, log } = await serveObject(folder, () => ({ ignoresRanges: true }));
    expect((await listFolder(url, reading)).entries).toHaveLength(3);
    expect(log).toHaveLength(1);
  });

  test("that changes the file, or sends another range, is not believed", async () => {
    for (const second of [{ tag: '"2"' }, { status: 412 }]) {
      const server = await serveObject(message, (n) => (n ? second : {}));
      await expect(expectDecrypts(server)).rejects.toMatchObject({ code: "NETWORK", reason: "remote_changed" });
    }
    await expect(expectDecrypts(await serveObject(message, () => ({ shift: 1 })))).rejects.toThrow(/another range/);
  });

  test("that refuses is no damage", async () => {
    const { url } = await serveObject(message, () => ({ status: 404 }));
    expect(await checkFiles([url], reading)).toMatchObject([
      { path: url.href.split("?")[0], status: "failed", error: { code: "NETWORK" } },
    ]);
  });
});

test("the commands take a URL, and never print its query", async () => {
  const [good, gone] = [await serveObject(message), await serveObject(message, () => ({ status: 403 }))];
  const cases = [
    [`inspect ${good.url}`, 0, /encrypted message/],
    [`decrypt ${good.url} --range 5:9`, 0, /Good signature/],
    [`check ${good.url} ${gone.url} --json`, 5, /"ok": 1/],
    [`extract ${gone.url} --list`, 5, /403.*expired/],
    [`encrypt ${good.url}`, 5, /taken as a path, and not as a URL/],
    ["decrypt http://backups.invalid/a?signature=hush", 2, /not https/],
  ];
  for (const [line, status, pattern] of cases) {
    const { status: found, stdout, stderr } = await box.start(line).done;
    expect([found, stdout + stderr], line).toEqual([status, expect.stringMatching(pattern)]);
    expect(stdout + stderr, line).not.toContain("hush");
  }
});
