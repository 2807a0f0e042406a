import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { fromRoot } from "../scripts/project.js";
import { drawChart } from "./chart.js";

const INSTALL = {
  age: "micromamba install -c conda-forge age",
  gpg: "apt-get install gnupg",
  minisign: "apt-get install minisign",
};
const SUITE_ORDER = ["files", "small", "library"];

function duration(seconds) {
  if (seconds >= 1) return `${seconds.toFixed(2)} s`;
  return `${(seconds * 1000).toPrecision(3)} ms`;
}

const figure = (ratio) => String(Number(ratio.toPrecision(ratio < 1 ? 2 : 3)));

export function describeRow(row) {
  const { work, against, target, missing, memory, memoryLimit } = row;
  if (missing)
    return `SKIPPED  ${work}: needs ${missing.map((name) => `${name} (${INSTALL[name] ?? "install it"})`).join(" and ")}`;
  if (row.transferLimit)
    return `${row.transferred <= row.transferLimit ? "holds " : "MISSED"}   ${work}: ${figure(row.transferred)} MiB transferred, limit ${row.transferLimit}`;
  if (memoryLimit)
    return `${memory < memoryLimit ? "holds " : "MISSED"}   ${work}: ${memory} MiB, limit ${memoryLimit}`;
  const times = `${duration(row.ours)} against ${duration(row.theirs)} for ${against}`;
  const peak = memory ? `, ${memory} MiB` : "";
  return `${row.holds ? "holds " : "MISSED"}   ${work}: ${figure(row.ratio)}, goal ${target} (${times}${peak})`;
}

const tableOf = (heads, rows) =>
  [heads, heads.map(() => "---"), ...rows].map((cells) => `| ${cells.join(" | ")} |`).join("\n");

function tables(rows) {
  const timed = rows.filter((row) => row.ratio);
  const times = timed.map(({ work, against, ours, theirs, ratio, target, holds, memory }) => [
    ...[work, duration(ours), against, duration(theirs)],
    ...[holds ? figure(ratio) : `**${figure(ratio)}, missed**`, target, memory ?? ""],
  ]);
  const memories = rows
    .filter((row) => row.memoryLimit)
    .map(({ work, memory, memoryLimit }) => [work, memory, memoryLimit]);
  return [
    tableOf(["Work", "kaon", "Against", "Its time", "Ratio", "Goal", "Peak MiB"], times),
    tableOf(["Work", "Peak MiB", "Limit"], memories),
    ...rows
      .filter((row) => row.transferLimit)
      .map(
        ({ work, transferred, transferLimit }) =>
          `${work}: ${figure(transferred)} MiB transferred, of ${transferLimit} allowed.`,
      ),
  ].join("\n\n");
}

/** Rewrites the figures and the chart in docs/. Suites that did not run keep their figures, if the machine is the same. */
export function publish({ machine, suites }) {
  const store = fromRoot("bench/results.json");
  const earlier = existsSync(store) ? JSON.parse(readFileSync(store, "utf8")) : {};
  const all = { ...(earlier.machine === machine ? earlier.suites : {}), ...suites };
  writeFileSync(store, `${JSON.stringify({ machine, suites: all }, null, 2)}\n`);

  const names = [...new Set([...SUITE_ORDER, ...Object.keys(all).sort()])];
  const page = fromRoot("docs/performance.md");
  const figures = `<!-- figures -->\nMeasured on: ${machine}.\n\n${tables(names.flatMap((name) => all[name] ?? []))}\n<!-- end -->`;
  writeFileSync(
    page,
    readFileSync(page, "utf8").replace(/<!-- figures -->[\s\S]*<!-- end -->/, () => figures),
  );
  const charted = [...(all.files ?? []), ...(all.library ?? [])].filter(
    (row) => row.ratio && row.target < 2 && row.chart !== false,
  );
  writeFileSync(fromRoot("docs/performance.svg"), drawChart(charted, figure));
}
