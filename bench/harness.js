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

  constructor({ folder, quick, onRow }) {
    this.dir = mkdtempSync(join(folder, "kaon-bench-"));
    /** Small sizes and single runs, to see that the benchmark itself works. */
    this.quick = quick;
    this.onRow = onRow;
    // A bare environment: NODE_EXTRA_CA_CERTS alone would add to every start of Node.
    this.env = { PATH: SEARCH_PATH, HOME: this.dir, KAON_HOME: this.path("keyring"), kaon: fromRoot("bin/kaon.js") };
  }

  path(name) {
    return join(this.dir, name);
  }

  /** Runs a bash line, in which `$kaon` is the command. Any failure ends the benchmark. */
  sh(line) {
    const options = { cwd: this.dir, env: this.env, encoding: "utf8", stdio: "pipe", maxBuffer: 2 ** 28 };
    return execFileSync("bash", ["-e", "-o", "pipefail", "-c", line], options);
  }

  /** Wall-clock seconds by bash's own clock, so that starting the shell counts for neither side. */
  seconds(line) {
    const output = this.sh(`s=$EPOCHREALTIME; { ${line}\n} >/dev/null; echo $s $EPOCHREALTIME`);
    const [start, end] = output.trim().split(" ").map(Number);
    return end - start;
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
   * Times two bash lines in turn and records the ratio of their medians. `before` runs untimed ahead of each.
   * The first run of each is not counted: it warms caches, and gives our peak memory.
   */
  compare({ work, against, target, ours, theirs, before = ":", runs = 5, needs = [], memoryLimit }) {
    const missing = needs.filter((name) => !findProgram(name));
    if (missing.length > 0) return this.record({ work, against, target, missing });
    const prepared = (measure, line) => {
      this.sh(before);
      return measure.call(this, line);
    };
    prepared(this.seconds, theirs);
    const memory = prepared(this.peakMemory, ours);
    const times = { ours: [], theirs: [] };
    for (let i = 0; i < (this.quick ? 1 : runs); i++) {
      // Whichever goes second inherits the first one's dirty pages, so they take turns.
      for (const side of i % 2 ? ["ours", "theirs"] : ["theirs", "ours"]) {
        times[side].push(prepared(this.seconds, { ours, theirs }[side]));
      }
    }
    if (memoryLimit) this.record({ work, memory, memoryLimit });
    return this.record({ work, against, target, ours: median(times.ours), theirs: median(times.theirs), memory });
  }

  /** `ours` and `theirs` are seconds, and `target` is the highest ratio of the two that holds. */
  record(row) {
    const ratio = row.ours / row.theirs;
    const full = Number.isFinite(ratio) ? { ...row, ratio, holds: ratio <= row.target } : row;
    this.rows.push(full);
    this.onRow(full);
  }

  close() {
    rmSync(this.dir, { recursive: true, force: true });
  }
}
