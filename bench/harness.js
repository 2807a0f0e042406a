import { execFileSync, spawnSync } from "node:child_process";
import { existsSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { delimiter, dirname, join } from "node:path";
import { fromRoot } from "../scripts/project.js";

const SEARCH_PATH = [dirname(process.execPath), fromRoot(".peers/tools/bin"), process.env.PATH].join(delimiter);

export const findProgram = (name) =>
  SEARCH_PATH.split(delimiter)
    .map((folder) => join(folder, name))
    .find(existsSync);

export const median = (values) => [...values].sort((a, b) => a - b)[values.length >> 1];

/** A scratch folder with its own home and keyring, in which command lines are run and compared. */
export class Harness {
  rows = [];

  constructor({ folder, quick, only, mostRuns, onRow }) {
    this.dir = mkdtempSync(join(folder, "kaon-bench-"));
    /** Small sizes and single runs, to see that the benchmark itself works. */
    this.quick = quick;
    this.only = only;
    this.mostRuns = mostRuns;
    this.onRow = onRow;
    // A bare environment: NODE_EXTRA_CA_CERTS alone would add to every start of Node.
    this.env = { PATH: SEARCH_PATH, HOME: this.dir, KAON_HOME: this.path("keyring"), kaon: fromRoot("bin/kaon.js") };
  }

  path(name) {
    return join(this.dir, name);
  }

  /** Whether `--only` asks for a row. `compare` and `record` ask for themselves. */
  wants({ work, against }) {
    return !this.only || this.only.test(`${work} against ${against}`);
  }

  /** How often to time something. `--runs` lowers it only for work that is slow enough to be timed just a few times. */
  runs(usual) {
    return this.quick ? 1 : usual > 10 ? usual : Math.min(usual, this.mostRuns ?? usual);
  }

  /** Runs a bash line, in which `$kaon` is the command. Any failure ends the benchmark. */
  sh(line) {
    const options = { cwd: this.dir, env: this.env, encoding: "utf8", stdio: "pipe", maxBuffer: 2 ** 28 };
    return execFileSync("bash", ["-e", "-o", "pipefail", "-c", line], options);
  }

  /** Seconds by bash's own clocks, so that starting the shell counts for neither side. `cpu` is of every process. */
  measure(line) {
    const timed = `s=$EPOCHREALTIME; { time { ${line}\n} >/dev/null 2>&3; } 3>&2 2>&1; echo $s $EPOCHREALTIME`;
    const [user, system, start, end] = this.sh(`TIMEFORMAT="%U %S"; ${timed}`).trim().split(/\s/).map(Number);
    return { wall: end - start, cpu: user + system };
  }

  seconds(line) {
    return this.measure(line).wall;
  }

  /** The peak resident MiB of the largest process in a line; null without GNU time. */
  peakMemory(line) {
    const time = findProgram("time");
    if (!time) return null;
    const words = ["-f", "%M", "-o", this.path("peak"), "bash", "-e", "-o", "pipefail", "-c", line];
    const { status, stderr } = spawnSync(time, words, {
      cwd: this.dir,
      env: this.env,
      stdio: ["ignore", "ignore", "pipe"],
    });
    if (status !== 0) throw new Error(`${line}: ${stderr}`);
    return Math.round(Number(readFileSync(this.path("peak"), "utf8")) / 1024);
  }

  /**
   * Times two bash lines in turn and records the ratio of their medians. `prepare` makes their inputs, and
   * `before` runs untimed ahead of each.
   * The first run of each is not counted: it warms caches, and gives our peak memory.
   */
  compare({ work, against, target, ours, theirs, prepare, before = ":", runs = 5, needs = [], memoryLimit }) {
    if (!this.wants({ work, against })) return;
    const missing = needs.filter((name) => !findProgram(name));
    if (missing.length > 0) return this.record({ work, against, target, missing });
    prepare?.();
    const prepared = (measure, line) => {
      this.sh(before);
      return measure.call(this, line);
    };
    prepared(this.seconds, theirs);
    const memory = prepared(this.peakMemory, ours);
    const times = { ours: [], theirs: [] };
    for (let i = 0; i < this.runs(runs); i++) {
      // Whichever goes second inherits the first one's dirty pages, so they take turns.
      for (const side of i % 2 ? ["ours", "theirs"] : ["theirs", "ours"]) {
        times[side].push(prepared(this.measure, { ours, theirs }[side]));
      }
    }
    if (memoryLimit) this.record({ work, memory, memoryLimit });
    const of = (side, kind) => median(times[side].map((time) => time[kind]));
    const cpu = { ourCpu: of("ours", "cpu"), theirCpu: of("theirs", "cpu") };
    return this.record({
      work,
      against,
      target,
      ours: of("ours", "wall"),
      theirs: of("theirs", "wall"),
      ...cpu,
      memory,
    });
  }

  /** `ours` and `theirs` are seconds, and `target` is the highest ratio of the two that holds. */
  record(row) {
    if (!this.wants(row)) return;
    const ratio = row.ours / row.theirs;
    const full = Number.isFinite(ratio) ? { ...row, ratio, holds: ratio <= row.target } : row;
    this.rows.push(full);
    this.onRow(full);
  }

  close() {
    rmSync(this.dir, { recursive: true, force: true });
  }
}
