import { spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { mkdirSync, readFileSync, truncateSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

const MIB = 2 ** 20;

function makeFolder(bench, name, count, content) {
  for (let i = 0; i < count; i++) {
    if (i % 500 === 0) mkdirSync(bench.path(`${name}/${i / 500}`), { recursive: true });
    writeFileSync(bench.path(`${name}/${Math.floor(i / 500)}/${i}`), content());
  }
}

function manySmallFiles(bench) {
  const count = bench.quick ? 2000 : 100_000;
  makeFolder(bench, "small", count, () => randomBytes(4096));
  bench.sh("if command -v age; then age-keygen -pq -o age.key; age-keygen -y age.key > age.pub; fi");
  bench.sh("$kaon encrypt small -o small.kaon; if command -v age; then tar c small | age -R age.pub -o small.age; fi");
  bench.sh("$kaon extract small.kaon -o out; diff -r small out");
  const row = { target: 2, memoryLimit: 300, needs: ["age", "tar"], before: "rm -rf out; sync -f .", runs: 3 };
  for (const [work, ours, theirs] of [
    ["encrypt", "$kaon encrypt small -o out", "tar c small | age -R age.pub -o out"],
    ["extract", "$kaon extract small.kaon -o out", "mkdir out; age -d -i age.key small.age | tar x -C out"],
  ]) {
    const label = `${work} ${count.toLocaleString("en")} files of 4 KiB`;
    bench.compare({ ...row, work: label, against: "tar and age, then sync", ours, theirs: `${theirs}; sync -f out` });
    bench.compare({ ...row, work: `${label}, --no-sync`, against: "tar and age", ours: `${ours} --no-sync`, theirs });
  }
  bench.sh("rm -rf small* out");
}

function largeFiles(bench) {
  const count = bench.quick ? 4 : 100;
  makeFolder(bench, "large", count, () => randomBytes(10 * MIB));
  bench.sh("cat large/*/* > one; $kaon encrypt large -o large.kaon; $kaon encrypt one -o one.kaon");
  const row = { against: `one file of ${count * 10} MiB`, target: 1.15, before: "rm -rf out; sync -f ." };
  for (const [work, ours, theirs] of [
    ["encrypt", "$kaon encrypt large -o out", "$kaon encrypt one -o out"],
    ["extract", "$kaon extract large.kaon -o out", "$kaon decrypt one.kaon -o out"],
  ]) {
    bench.compare({ ...row, work: `${work} ${count} files of 10 MiB`, ours, theirs });
  }
  bench.sh("rm -rf large* out; $kaon encrypt one -s -o one.kaon -f");
  bench.compare({
    work: `check ${count * 10} MiB, signed`,
    against: "decrypt to /dev/null",
    // The two do the same work, so this leaves room only for noise.
    target: 1.05,
    ours: "$kaon check one.kaon",
    theirs: "$kaon decrypt one.kaon -o /dev/null",
    runs: 7,
  });
  bench.sh("rm one*");
}

async function oneFileOverHttp(bench) {
  const [size, label] = bench.quick ? [200 * MIB, "200 MiB"] : [10240 * MIB, "10 GiB"];
  for (const [name, total] of Object.entries({ huge: size, modest: 100 * MIB })) {
    // Files of 10 MiB that take no disk until they are encrypted, with the wanted one in their middle.
    makeFolder(bench, name, total / (10 * MIB), () => "");
    for (const path of bench.sh(`find ${name} -type f`).trim().split("\n")) truncateSync(bench.path(path), 10 * MIB);
    writeFileSync(bench.path(`${name}/0/5-wanted`), randomBytes(4096));
    bench.sh(`$kaon encrypt ${name} -s -o ${name}.kaon`);
  }
  const script = fileURLToPath(new URL("../range-server.js", import.meta.url));
  const server = spawn(process.execPath, [script, bench.dir], { stdio: ["ignore", "pipe", "inherit"] });
  try {
    const port = Number((await once(server.stdout, "data"))[0]);
    const fetchFrom = (name) => `$kaon extract http://127.0.0.1:${port}/${name}.kaon 0/5-wanted --stdout`;
    bench.sh(`${fetchFrom("huge")} | cmp - huge/0/5-wanted`);
    const sizes = readFileSync(bench.path("served"), "utf8").trim().split("\n");
    const transferred = sizes.reduce((sum, line) => sum + Number(line), 0) / MIB;
    const work = `4 KiB out of a signed folder of ${label}, over HTTP`;
    bench.record({ work, transferred, transferLimit: 16 });
    const against = "the same out of 100 MiB";
    bench.compare({ work, against, target: 1.5, ours: fetchFrom("huge"), theirs: fetchFrom("modest"), runs: 11 });
  } finally {
    server.kill();
  }
}

/** Folders beside tar with age and beside single files, and reading over HTTP. It needs some 11 GiB of disk. */
export default async function (bench) {
  bench.sh("$kaon key generate --name bench --no-passphrase");
  const wantsAny = (...works) => works.some((work) => bench.wants({ work }));
  if (wantsAny("encrypt 100,000 files of 4 KiB", "extract 100,000 files of 4 KiB")) manySmallFiles(bench);
  if (wantsAny("encrypt 100 files of 10 MiB", "extract 100 files of 10 MiB", "check 1000 MiB")) largeFiles(bench);
  if (wantsAny("4 KiB out of a signed folder of 10 GiB, over HTTP")) await oneFileOverHttp(bench);
}
