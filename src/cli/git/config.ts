import { spawnSync } from "node:child_process";
import { KaonError } from "../../errors.ts";
import { errnoOf, explain } from "../../node/io/system-errors.ts";

export type Scope = "local" | "global";

function git(...words: string[]): { ok: boolean; output: string; complaint: string } {
  const { error, status, stdout, stderr } = spawnSync("git", words, {
    encoding: "utf8",
    stdio: ["ignore", "pipe", "pipe"],
  });
  if (errnoOf(error) === "ENOENT") throw new KaonError("USAGE", "git is not on the PATH; install it first");
  if (error) throw explain(error, "run git");
  const complaint = stderr.split("\n")[0]?.replace(/^(fatal|error): /, "") ?? "";
  return { ok: status === 0, output: stdout.replace(/\n$/, ""), complaint };
}

export function checkInRepository(): void {
  const { ok, complaint } = git("rev-parse", "--git-dir");
  if (!ok) throw new KaonError("USAGE", `git says: ${complaint}; run this in a repository, or add --global`);
}

/** The value in one scope, or with none the value that git would use here. */
export function readSetting(name: string, scope?: Scope): string | null {
  const { ok, output } = git("config", ...(scope ? [`--${scope}`] : []), "--get", name);
  return ok ? output : null;
}

/** Sets all of them, or puts back what was there. Returns the earlier values. */
export function writeSettings(settings: Record<string, string>, scope: Scope): Record<string, string | null> {
  const write = (name: string, value: string | null) =>
    git("config", `--${scope}`, ...(value === null ? ["--unset-all", name] : ["--replace-all", name, value]));
  const earlier: Record<string, string | null> = {};
  for (const [name, value] of Object.entries(settings)) {
    const before = readSetting(name, scope);
    const { ok, complaint } = write(name, value);
    if (!ok) {
      for (const undone of Object.entries(earlier)) write(...undone);
      throw new KaonError("IO", `git cannot set ${name} (${complaint}); correct that and try again`);
    }
    earlier[name] = before;
  }
  return earlier;
}
