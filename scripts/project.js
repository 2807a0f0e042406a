import { createHash } from "node:crypto";
import { readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

export const ROOT = fileURLToPath(new URL("..", import.meta.url));

export const fromRoot = (...parts) => join(ROOT, ...parts);

/** The files below a folder of the project, as paths from that folder with forward slashes. */
export function filesIn(folder) {
  const names = readdirSync(fromRoot(folder), { recursive: true });
  const files = names.filter((name) => statSync(fromRoot(folder, name)).isFile());
  return files.map((name) => name.replaceAll("\\", "/")).sort();
}

/** What holds for every command: the part of docs/commands.md that is not generated. kaon(1) repeats it. */
export const commonRules = () => readFileSync(fromRoot("docs/commands.md"), "utf8").split("<!-- generated")[0];

/** Changes whenever a build would. */
export function sourceDigest() {
  const hash = createHash("sha256").update(process.version).update(commonRules());
  const sources = ["src", "scripts", "bin"].flatMap((folder) => filesIn(folder).map((name) => join(folder, name)));
  for (const path of [...sources, "package.json", "tsconfig.json"])
    hash.update(path).update(readFileSync(fromRoot(path)));
  return hash.digest("hex");
}
