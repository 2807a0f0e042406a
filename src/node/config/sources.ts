import { existsSync, lstatSync, readFileSync, type Stats, statSync } from "node:fs";
import { homedir } from "node:os";
import { basename, dirname, join } from "node:path";
import { decodeText, printable } from "../../encoding/text.ts";
import { attempt, ifPresent } from "../io/system-errors.ts";
import { userConfigFolder } from "./folders.ts";
import { checkSettings, configError, type Settings } from "./settings.ts";

export interface Layer {
  /** A file's path, or the name of a variable. */
  source: string;
  settings: Settings;
}

const ENDINGS = ["", ".json", ".yaml", ".yml"];
const USER_FILES = ENDINGS.map((ending) => `config${ending}`);
/** cosmiconfig's usual places, less every one that it would execute. */
const PROJECT_FILES = [
  "package.json",
  ...[".kaonrc", ".config/kaonrc"].flatMap((stem) => ENDINGS.map((ending) => stem + ending)),
];
const MAX_CONFIG_SIZE = 2 ** 20;
const VARIABLES = {
  KAON_DEFAULT_KEY: "defaultKey",
  KAON_SCHEME: "scheme",
  KAON_CIPHER: "cipher",
  KAON_ARMOR: "armor",
  KAON_PASSPHRASE_COMMAND: "passphraseCommand",
  KAON_PKCS11_MODULE: "pkcs11Module",
};
const SWITCH_VALUES: Record<string, boolean> = { true: true, 1: true, false: false, 0: false };

/** Undefined for whatever cannot be reached. */
function statsOf(path: string, stat = statSync): Stats | undefined {
  try {
    return stat(path, { throwIfNoEntry: false });
  } catch {
    return undefined;
  }
}

/** Only a regular file counts, here and in a project: a pipe would block. */
function isUserFile(path: string): boolean {
  const entry = statsOf(path, lstatSync);
  const target = entry?.isSymbolicLink() ? statsOf(path) : entry;
  // Passing over it would drop the user's policy, and nobody would notice.
  if (entry && !target) throw configError(path, "it is a link that leads nowhere; repair it or remove it");
  return target?.isFile() ?? false;
}

/** A file of another user's, as in /tmp, is no part of this project. */
function isProjectFile(path: string, warn: (message: string) => void): boolean {
  const stats = statsOf(path);
  const me = process.getuid?.() ?? 0;
  if (!stats?.isFile()) return false;
  if (me === 0 || stats.uid === me || stats.uid === 0) return true;
  if (basename(path) !== "package.json") warn(`${printable(path)} belongs to another user, so it is ignored`);
  return false;
}

async function readText(path: string): Promise<string> {
  if (statSync(path).size > MAX_CONFIG_SIZE) throw configError(path, "it is too large to be a config file");
  const bytes = await attempt(`read ${path}`, () => readFileSync(path));
  try {
    return decodeText(bytes, path);
  } catch {
    throw configError(path, "it is not text; save it as UTF-8");
  }
}

/** Only cosmiconfig's JSON and YAML loaders are used: merely constructing its explorer can execute a file. */
async function readConfigFile(path: string): Promise<Layer> {
  const text = await readText(path);
  const { defaultLoadersSync } = await import("cosmiconfig");
  const language = path.endsWith(".json") ? "JSON" : "YAML";
  let parsed: unknown;
  try {
    parsed = text.trim() === "" ? null : defaultLoadersSync[language === "JSON" ? ".json" : ".yaml"](path, text);
  } catch (error) {
    // The parser's own message quotes the file, which a link in a cloned folder could point at anything.
    const line = (error as { mark?: { line: number } }).mark?.line;
    throw configError(
      path,
      `it is not valid ${language}${line === undefined ? "" : ` near line ${line + 1}`}; correct it`,
    );
  }
  return { source: path, settings: checkSettings(parsed, path) };
}

/** The file belongs to other tools too, so a broken one stops nothing. */
async function readPackageJson(path: string, warn: (message: string) => void): Promise<Layer | undefined> {
  const text = await readText(path).catch(() => "");
  if (!/"kaon"\s*:\s*\{/.test(text)) return undefined;
  let parsed: { kaon?: unknown };
  try {
    parsed = JSON.parse(text);
  } catch {
    warn(`${printable(path)} is not valid JSON, so its kaon settings are ignored`);
    return undefined;
  }
  return parsed.kaon === undefined ? undefined : { source: path, settings: checkSettings(parsed.kaon, path) };
}

export async function userLayer(): Promise<Layer | undefined> {
  const [path, rival] = USER_FILES.map((name) => join(userConfigFolder(), name)).filter(isUserFile);
  // A policy in the second would be ignored, and nobody would notice.
  if (path && rival) throw configError(rival, `${basename(path)} is there too; keep your settings in one of them`);
  return path === undefined ? undefined : readConfigFile(path);
}

/** The nearest config file from the working folder up to the repository's root or the home folder. */
export async function projectLayer(warn: (message: string) => void): Promise<Layer | undefined> {
  // A working folder that has been deleted is in no project.
  const start = await attempt("find the working folder", () => ifPresent(process.cwd));
  if (start === undefined) return undefined;
  for (let folder = start; ; folder = dirname(folder)) {
    for (const path of PROJECT_FILES.map((name) => join(folder, name))) {
      if (!isProjectFile(path, warn)) continue;
      const layer = await (basename(path) === "package.json" ? readPackageJson(path, warn) : readConfigFile(path));
      if (layer) return layer;
    }
    if (folder === dirname(folder) || folder === homedir() || existsSync(join(folder, ".git"))) return undefined;
  }
}

export function environmentLayers(): Layer[] {
  return Object.entries(VARIABLES).flatMap(([source, name]) => {
    const text = process.env[source];
    if (!text) return [];
    return {
      source,
      settings: checkSettings({ [name]: name === "armor" ? SWITCH_VALUES[text.toLowerCase()] : text }, source),
    };
  });
}
