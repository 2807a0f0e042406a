import { existsSync, lstatSync, readFileSync, type Stats, statSync } from "node:fs";
import { basename, dirname, extname, join } from "node:path";
import { decodeText, ODD_SPACE, pasteDamage, printable, withoutFence } from "../../encoding/text.ts";
import { attempt, ifPresent, statsOf } from "../io/system-errors.ts";
import { homeFolder, userConfigFolder } from "./folders.ts";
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

/** Passing over a config that is there but cannot be reached would drop its policy, and nobody would notice. */
function checkReachable(path: string): void {
  const entry = statsOf(path, lstatSync);
  if (entry?.isSymbolicLink() && !statsOf(path))
    throw configError(path, "it is a link that leads nowhere; repair it or remove it");
}

/** The same for the folders on the way. One of another user's, as HOME is after sudo, holds nothing of ours. */
function checkFolder(folder: string): void {
  let last = folder;
  while (!statsOf(last, lstatSync) && last !== dirname(last)) last = dirname(last);
  checkReachable(last);
  const stats = statsOf(last);
  if (last === folder && !stats?.isDirectory())
    throw configError(folder, "it is not a folder; put your settings in config.yaml, in a folder of that name");
  const isClosed = stats?.isDirectory() && !statsOf(`${last}/.`);
  if (isClosed && (last === folder || stats?.uid === process.getuid?.()))
    throw configError(last, "the folder cannot be entered; correct its permissions");
}

/** Only a regular file counts, here and in a project: a pipe would block. */
function isUserFile(path: string): boolean {
  checkReachable(path);
  const stats = statsOf(path);
  // Docker makes a folder where it is told to mount a file that is missing.
  if (stats?.isDirectory() && extname(path))
    throw configError(path, "it is a folder; put the file there, or remove it");
  return stats?.isFile() ?? false;
}

/** A file of another user's, as in /tmp, is no part of this project. */
function isProjectFile(path: string, warn: (message: string) => void): boolean {
  const entry = statsOf(path, lstatSync);
  if (!entry) return false;
  const me = process.getuid?.() ?? 0;
  const isOurs = ({ uid }: Stats): boolean => me === 0 || uid === me || uid === 0;
  if (isOurs(entry) && basename(path) !== "package.json") checkReachable(path);
  const stats = statsOf(path);
  if (!stats?.isFile()) return false;
  if (isOurs(stats)) return true;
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

/** Plain spaces where a web page or a chat left others: at the ends of a line, and beside punctuation. */
function withPlainSpaces(text: string): string {
  return text.replace(new RegExp(`(?: |${ODD_SPACE.source})+`, "g"), (spaces, at: number) => {
    const isLayout =
      /^$|[\r\n:,[{-]/.test(text.charAt(at - 1)) || /^$|[\r\n:,\]}#]/.test(text.charAt(at + spaces.length));
    return isLayout ? spaces.replace(/[\u200b\u2060\ufeff]/g, "").replace(/./g, " ") : spaces;
  });
}

/** Only cosmiconfig's JSON and YAML loaders are used: merely constructing its explorer can execute a file. */
async function readConfigFile(path: string): Promise<Layer> {
  const text = withPlainSpaces(withoutFence(await readText(path)));
  const { defaultLoadersSync } = await import("cosmiconfig");
  const language = path.endsWith(".json") ? "JSON" : "YAML";
  const damage = pasteDamage(text);
  const blamed = (error: unknown) => (damage ? configError(path, `line ${damage.line}: ${damage.fault}`) : error);
  let parsed: unknown;
  try {
    parsed = text.trim() === "" ? null : defaultLoadersSync[language === "JSON" ? ".json" : ".yaml"](path, text);
  } catch (error) {
    // The parser's own message quotes the file, which a link in a cloned folder could point at anything.
    const line = (error as { mark?: { line: number } }).mark?.line;
    const next = language === "YAML" && /^ *\t/m.test(text) ? "indent it with spaces, not tabs" : "correct it";
    throw blamed(
      configError(path, `it is not valid ${language}${line === undefined ? "" : ` near line ${line + 1}`}; ${next}`),
    );
  }
  try {
    return { source: path, settings: checkSettings(parsed, path) };
  } catch (error) {
    throw blamed(error);
  }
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
  const folder = userConfigFolder();
  if (folder === undefined) return undefined;
  checkFolder(folder);
  const [path, rival] = USER_FILES.map((name) => join(folder, name)).filter(isUserFile);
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
    if (folder === dirname(folder) || folder === homeFolder() || existsSync(join(folder, ".git"))) return undefined;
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
