import { execFileSync } from "node:child_process";
import { rmSync, writeFileSync } from "node:fs";
import { bundleCommand } from "./bundle.js";
import { bundleLite } from "./lite.js";
import { writeManPages } from "./man.js";
import { bundlePage } from "./page.js";
import { fromRoot, ROOT, sourceDigest } from "./project.js";
import { loadReference } from "./reference.js";

const node = (...args) => execFileSync(process.execPath, args, { cwd: ROOT, stdio: ["ignore", "inherit", "inherit"] });

const digest = sourceDigest();
rmSync(fromRoot("dist"), { recursive: true, force: true });
node(fromRoot("node_modules/typescript/bin/tsc"), "--project", "tsconfig.build.json");
await Promise.all([bundleCommand(), bundleLite(), bundlePage()]);
execFileSync(process.execPath, [fromRoot("scripts/code-cache.js")], { stdio: ["ignore", "ignore", "inherit"] });
writeManPages(await loadReference());
writeFileSync(fromRoot("dist/.digest"), digest);
