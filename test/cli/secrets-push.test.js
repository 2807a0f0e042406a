import { createServer } from "node:http";
import { afterEach, describe, expect, test } from "vitest";
import { hasLibsodium, out, sodium } from "../support/libsodium.js";
import { boxWith } from "../support/secrets.js";

const TOKEN = "token-for-the-test";
const VALUES = { A: "pa$$word\n", BIN: Buffer.from([0, 0xff]), EMPTY: "" };
const servers = [];

afterEach(() => {
  for (const server of servers.splice(0)) server.close().closeAllConnections();
});

/** A stand-in for GitHub on this machine. `answer` may return `[status, body, headers]` in place of the usual reply. */
async function github(answer = () => {}) {
  const [publicKey, secretKey] = sodium("crypto_box_keypair", out(32), out(32));
  const requests = [];
  const server = createServer(async (incoming, response) => {
    const text = Buffer.concat(await incoming.toArray()).toString();
    const { method, url, headers } = incoming;
    const request = { method, url, headers, body: text && JSON.parse(text), time: Date.now() };
    requests.push(request);
    const key = { key_id: "k1", key: Buffer.from(publicKey).toString("base64") };
    const usual = method === "PUT" ? [201, {}] : url.endsWith("/public-key") ? [200, key] : [404, {}];
    const [status, body, extra] = answer(request, requests.length) ?? usual;
    response.writeHead(status, extra).end(JSON.stringify(body));
  });
  servers.push(server);
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  function open({ body }) {
    const sealed = Buffer.from(body.encrypted_value, "base64");
    return Buffer.from(
      sodium("crypto_box_seal_open", out(sealed.length - 48), sealed, sealed.length, publicKey, secretKey)[0],
    );
  }
  const puts = () => requests.filter(({ method }) => method === "PUT");
  return { address: `http://127.0.0.1:${server.address().port}`, requests, puts, open };
}

async function push({ address }, flags, { values = VALUES, env } = {}) {
  const box = await boxWith(values, { GITHUB_API_URL: `${address}/api/v3/`, GH_TOKEN: TOKEN, ...env });
  const result = await box.start(`secrets push s.yaml -k alice.key ${flags}`).done;
  expect(result.stderr).not.toContain(TOKEN);
  return result;
}

const ended = (status, pattern) => ({ status, stderr: expect.stringMatching(pattern) });

describe.skipIf(!hasLibsodium)("secrets push", () => {
  test("says to update kaon once GitHub has ended the API's version", async () => {
    expect(await push(await github(() => [410, {}]), "--github o/r")).toMatchObject(ended(5, /update kaon/));
  });

  test("is bound by the policy", async () => {
    const box = await boxWith(VALUES);
    const line = "secrets push s.yaml -k alice.key --github o/r --dry-run";
    box.userConfig({ policy: { requirePostQuantum: true } });
    box.fails(line, 4, /X25519 is not post-quantum.*allowServices/);
    box.userConfig({ policy: { requirePostQuantum: true, allowServices: true } });
    box.ok(line);
    box.userConfig({ policy: { deny: ["X25519"] } });
    box.fails(line, 4, /X25519 is denied/);
  });

  test.each([
    ["--github o/r", "repos/o/r/actions"],
    ["--github o/r --env eu/prod", "repos/o/r/environments/eu%2Fprod"],
    ["--github-org o --visibility all", "orgs/o/actions"],
  ])("%s sends boxes that libsodium opens", async (flags, place) => {
    const server = await github();
    expect(await push(server, flags, { env: { GITHUB_TOKEN: "second" } })).toMatchObject(ended(0, /not post-quantum/));
    expect(server.puts().map((put) => [put.url, put.body.key_id, put.headers.authorization, server.open(put)])).toEqual(
      Object.entries(VALUES).map(([name, value]) => [
        `/api/v3/${place}/secrets/${name}`,
        "k1",
        `Bearer ${TOKEN}`,
        Buffer.from(value),
      ]),
    );
  });

  test("an organisation's secret keeps its repositories", async () => {
    const server = await github(({ method, url }) => {
      if (method === "GET" && url.endsWith("/A")) return [200, { visibility: "selected" }];
      if (url.includes("/A/repositories")) return [200, { repositories: [{ id: 7 }] }];
    });
    await push(server, "--github-org o --except EMPTY");
    expect(server.puts().map(({ body }) => [body.visibility, body.selected_repository_ids])).toEqual([
      ["selected", [7]],
      ["private", undefined],
    ]);
  });

  test.each([
    ["a dry run", "--github o/r --dry-run", { env: { GH_TOKEN: "" } }, 0, /Would set 3 values/],
    ["bad names", "--github o/r", { values: { A: "", "1A": "", github_x: "", "a.b": "" } }, 2, /"1A", a.b, github_x:/],
    ["names that differ in case", "--github o/r", { values: { A: "", a: "" } }, 2, /A, a: .*case/],
    [
      "a large value",
      "--github o/r",
      { values: { A: "x".repeat(49152), B: "x".repeat(49153) } },
      4,
      /kaon: B: .*48 KB/,
    ],
    ["a path for a repository", "--github o/..", {}, 2, /not a repository/],
    ["no token", "--github o/r", { env: { GH_TOKEN: "" } }, 2, /GH_TOKEN/],
  ])("nothing is sent for %s", async (_, flags, options, status, pattern) => {
    const server = await github();
    expect(await push(server, flags, options)).toMatchObject(ended(status, pattern));
    expect(server.requests).toEqual([]);
  });

  test("plain http is only for loopback names", async () => {
    const server = await github();
    // This spelling would still reach the test's own server, were it not refused.
    const address = server.address.replace("127.0.0.1", "[::ffff:127.0.0.1]");
    expect(await push({ address }, "--github o/r")).toMatchObject(ended(2, /https/));
    expect(server.requests).toEqual([]);
  });

  test.each([
    [401, /expired/],
    [403, /may not/],
    [404, /does not exist/],
    [422, /did not accept/],
  ])("%i stops, and says how far it got", async (status, pattern) => {
    const server = await github((_, count) => (count === 3 ? [status, { message: `no \x1b[2J${TOKEN}` }] : undefined));
    const result = await push(server, "--github o/r");
    expect(result).toMatchObject(ended(5, pattern));
    expect(result.stderr).toMatch(/1 of 3 set in o\/r; not set: BIN, EMPTY/);
    expect(result.stderr).not.toContain("\x1b");
    expect(server.requests).toHaveLength(3);
  });

  test("a rate limit is waited out, unless it is long or lasts", async () => {
    const brief = await github((_, count) => (count === 2 ? [429, {}, { "retry-after": "1" }] : undefined));
    expect((await push(brief, "--github o/r")).status).toBe(0);
    expect(brief.requests[2].time - brief.requests[1].time).toBeGreaterThan(900);
    const reset = Math.floor(Date.now() / 1000) + 3000;
    const long = await github(() => [403, {}, { "x-ratelimit-remaining": "0", "x-ratelimit-reset": reset }]);
    expect(await push(long, "--github o/r")).toMatchObject(ended(5, /try again in \d\d min/));
    const lasting = await github(() => [403, {}, { "retry-after": "0" }]);
    expect(await push(lasting, "--github o/r")).toMatchObject(ended(5, /rate limit/));
    expect([long.requests.length, lasting.requests.length]).toEqual([1, 4]);
  });

  test("redirects are followed only within the origin", async () => {
    const renamed = await github(({ url }) =>
      url.includes("/o/r/") ? [307, {}, { location: url.replace("/o/r/", "/o/new/") }] : undefined,
    );
    expect((await push(renamed, "--github o/r --only A")).status).toBe(0);
    expect(renamed.puts().at(-1).url).toMatch(/o\/new\/actions\/secrets\/A$/);
    const elsewhere = await github();
    const server = await github(({ url }) => [307, {}, { location: elsewhere.address + url }]);
    expect(await push(server, "--github o/r")).toMatchObject(ended(5, /another site/));
    expect(elsewhere.requests).toEqual([]);
  });
});
