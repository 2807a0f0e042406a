import { createServer } from "node:http";
import { gzipSync } from "node:zlib";
import { build } from "esbuild";
import { chromium } from "playwright-core";
import { ROOT } from "../../scripts/project.js";
import { findProgram, median } from "../harness.js";

const KAON = 'export { decrypt, encrypt, generateKeyset } from "kaon/lite"';
const AGE = 'export { Decrypter, Encrypter, generateHybridIdentity, identityToRecipient } from "age-encryption"';

/** As an application's bundler would make it, in one file. */
async function bundle(contents) {
  const options = { bundle: true, minify: true, write: false, platform: "browser", format: "esm", tsconfigRaw: {} };
  return (await build({ ...options, stdin: { contents, resolveDir: ROOT } })).outputFiles[0].contents;
}

/** Runs in the page. Each side decrypts what it last encrypted. */
async function defineSides(size) {
  const [kaon, age] = [await import("/kaon.js"), await import("/age.js")];
  const data = new Uint8Array(size).map((_, i) => Math.imul(i, 2654435761) >>> 24);
  const key = await kaon.generateKeyset({ name: "bench" });
  const identity = await age.generateHybridIdentity();
  const [encrypter, decrypter] = [new age.Encrypter(), new age.Decrypter()];
  encrypter.addRecipient(await age.identityToRecipient(identity));
  decrypter.addIdentity(identity);
  const sides = {
    ours: {
      encrypt: () => kaon.encrypt(data, { to: [key.public] }),
      decrypt: async (sealed) => (await kaon.decrypt(sealed, { keys: [key] })).data,
    },
    theirs: { encrypt: () => encrypter.encrypt(data), decrypt: (sealed) => decrypter.decrypt(sealed) },
  };
  let sealed;
  globalThis.time = async (side, step) => {
    const start = performance.now();
    const result = await sides[side][step](sealed);
    const seconds = (performance.now() - start) / 1000;
    if (step === "decrypt" && (result.length !== size || result.at(-1) !== data.at(-1))) throw new Error("wrong data");
    sealed = step === "encrypt" ? result : undefined;
    return seconds;
  };
}

/** The library in Chromium, beside the age-encryption package, each with a hybrid key and its data in memory. */
export default async function (bench) {
  const files = { "/kaon.js": await bundle(KAON), "/age.js": await bundle(AGE) };
  const [kilobytes, theirKilobytes] = Object.values(files).map((code) => Math.round(gzipSync(code).length / 1000));
  const sized = { work: "a bundle of encrypt, decrypt and generateKeyset from kaon/lite", against: "age-encryption" };
  bench.record({ ...sized, kilobytes, theirKilobytes, target: 60 });

  const [size, label] = bench.quick ? [2 ** 22, "4 MiB"] : [2 ** 28, "256 MiB"];
  const rowOf = (step) => ({ work: `${step} in Chromium, ${label}`, against: "age-encryption", target: 0.25 });
  const steps = ["encrypt", "decrypt"];
  if (!steps.some((step) => bench.wants(rowOf(step)))) return;
  const executablePath = findProgram("chromium");
  if (!executablePath) return bench.record({ ...rowOf("encrypt"), missing: ["chromium"] });

  const server = createServer(({ url }, response) =>
    response.writeHead(200, { "content-type": files[url] ? "text/javascript" : "text/html" }).end(files[url]),
  );
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  const args = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
  const browser = await chromium.launch({ executablePath, args });
  try {
    const [page, session] = [await browser.newPage(), await browser.newBrowserCDPSession()];
    const cpuSoFar = async () =>
      (await session.send("SystemInfo.getProcessInfo")).processInfo.reduce((sum, { cpuTime }) => sum + cpuTime, 0);
    await page.goto(`http://127.0.0.1:${server.address().port}`);
    await page.evaluate(defineSides, size);
    const runs = [];
    for (let round = 0; round < bench.runs(3); round++) {
      for (const side of ["ours", "theirs"]) {
        for (const step of steps) {
          const before = await cpuSoFar();
          const wall = await page.evaluate((names) => globalThis.time(...names), [side, step]);
          runs.push({ side, step, wall, cpu: (await cpuSoFar()) - before });
        }
      }
    }
    for (const step of steps) {
      const of = (side, kind) =>
        median(runs.flatMap((run) => (run.side === side && run.step === step ? run[kind] : [])));
      const times = { ours: of("ours", "wall"), theirs: of("theirs", "wall") };
      bench.record({ ...rowOf(step), ...times, ourCpu: of("ours", "cpu"), theirCpu: of("theirs", "cpu") });
    }
  } finally {
    await browser.close();
    server.close();
  }
}
