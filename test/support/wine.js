import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, expect } from "vitest";
import { needs, ROOT } from "./needs.js";
import { KAON, Sandbox } from "./sandbox.js";

// Debian's wrapper, `wine`, complains on stderr that there is no 32-bit wine.
export const WINE = "/usr/lib/wine/wine64";
const SERVER = "/usr/lib/wine/wineserver";
export const NODE_FOLDER = join(ROOT, ".peers/windows-node");
export const NODE = join(NODE_FOLDER, "node.exe");
export const hasWine = needs(existsSync(WINE) && existsSync(NODE), "wine, and Windows' Node in .peers/windows-node");

export const windowsPath = (path) => `Z:${path.replaceAll("/", "\\")}`;

const machine = new Sandbox();
const wineEnv = {
  WINEPREFIX: machine.path("prefix"),
  // Or wine offers to download its .NET and its browser.
  WINEDLLOVERRIDES: "mscoree,mshtml,winemenubuilder.exe=",
  WINEDEBUG: "-all",
  LANG: "C.UTF-8",
};

/** Starts one Windows for this file's tests, and ends it with all of its programs. */
export function useWine() {
  // Its services outlive the command that starts them, and would hold a pipe open.
  const run = (program, ...words) =>
    spawnSync(program, words, { env: { ...machine.env, ...wineEnv }, stdio: "ignore", timeout: 300_000 }).status;
  beforeAll(() => {
    machine.write("prefix/.made", "");
    // If the tests are killed, it ends by itself a minute after its last program.
    expect(run(SERVER, "-p60")).toBe(0);
    expect(run(WINE, "wineboot", "-i")).toBe(0);
    expect(run(WINE, "winecfg", "-v", "win10")).toBe(0);
  });
  afterAll(() => {
    run(SERVER, "-k");
    run(SERVER, "-w");
  });
}

/**
 * A sandbox whose `kaon` runs on Windows' Node. Its folder `tools` is on the PATH. Under wine, `process.stdout` cannot
 * be opened on a pipe of ours, so a program that needs it goes through `cmd`, with a redirection.
 */
export class WindowsSandbox extends Sandbox {
  constructor(env = {}) {
    super({ ...wineEnv, ...env });
    this.env.KAON_HOME = windowsPath(this.keyring);
    this.env.WINEPATH = [NODE_FOLDER, this.path("tools")].map(windowsPath).join(";");
  }

  node(words, options) {
    return this.exec(WINE, [NODE, ...words], options);
  }

  kaon(line, options) {
    return this.node([windowsPath(KAON), ...(Array.isArray(line) ? line : line.split(" "))], options);
  }

  /** Installs a Node script as npm does: behind NAME.cmd. */
  tool(path, code) {
    this.write(`${path}.js`, code);
    this.write(`${path}.cmd`, '@node "%~dpn0.js" %*\r\n');
  }

  /** Runs a line in cmd.exe, where `kaon` is the built command. */
  cmd(line, options) {
    this.write("tools/kaon.cmd", `@node "${windowsPath(KAON)}" %*\r\n`);
    this.write("../line.cmd", `@${line}\r\n`);
    return this.exec(WINE, ["cmd", "/c", "..\\line.cmd"], options);
  }
}
