// npm run bench -- [SUITE…] [--all] [--only PATTERN] [--runs N] [--json] [--quick] [--dir FOLDER] [--publish]
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { availableParallelism, cpus, tmpdir } from "node:os";
import { parseArgs } from "node:util";
import { Harness } from "./harness.js";
import { describeRow, publish } from "./report.js";

/** These take longer than all the others together. */
const LONG = ["backups", "huge", "migration"];

const switchOption = { type: "boolean", default: false };
const options = {
  all: switchOption,
  json: switchOption,
  quick: switchOption,
  publish: switchOption,
  only: { type: "string" },
  runs: { type: "string" },
  dir: { type: "string", default: tmpdir() },
};
const { values: flags, positionals } = parseArgs({ options, allowPositionals: true });

function refuse(message) {
  console.error(message);
  process.exit(2);
}

const known = readdirSync(new URL("suites", import.meta.url)).map((name) => name.replace(/\.js$/, ""));
const unknown = positionals.find((name) => !known.includes(name));
if (unknown) refuse(`no suite ${unknown}; there are ${known.join(", ")}`);
if (flags.publish && flags.quick) refuse("--quick figures are not for publishing");
if (!/^[1-9]\d*$/.test(flags.runs ?? "1")) refuse("--runs takes a whole number from 1");

/** A virtual machine gives one name to many generations of processor. */
function processor() {
  const facts = existsSync("/proc/cpuinfo") ? readFileSync("/proc/cpuinfo", "utf8") : "";
  const [, family, model] = /cpu family\s*: (\d+)\nmodel\s*: (\d+)/.exec(facts) ?? [];
  return family ? `${cpus()[0].model} (family ${family}, model ${model})` : cpus()[0].model;
}

const machine = `${processor()}, ${availableParallelism()} cores, ${process.platform}, Node ${process.versions.node}`;
const suites = {};
console.error(machine);
for (const name of positionals.length > 0 ? positionals : known.filter((one) => flags.all || !LONG.includes(one))) {
  const harness = new Harness({
    folder: flags.dir,
    quick: flags.quick,
    only: flags.only && new RegExp(flags.only, "i"),
    mostRuns: flags.runs && Number(flags.runs),
    onRow: (row) => console.error(describeRow(row)),
  });
  try {
    await (await import(`./suites/${name}.js`)).default(harness);
  } finally {
    harness.close();
  }
  suites[name] = harness.rows;
  // After each suite, so that a run which is cut short keeps what it has.
  if (flags.publish) publish(name, harness.rows, { machine, isWhole: !flags.only });
}

if (flags.json) console.log(JSON.stringify({ machine, suites }, null, 2));
