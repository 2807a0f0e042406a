import { toBytes } from "../../encoding/bytes.ts";
import { withoutFence } from "../../encoding/text.ts";
import { hasCode } from "../../errors.ts";
import { checkHasNoNul } from "../environment.ts";
import { listNames } from "../names.ts";
import { asText, type PlainValues } from "./entries.ts";
import { readEnv, readEnvTree, writeDotenv, writeEnv } from "./env.ts";
import { readJson, readJsonTree, writeJson } from "./json.ts";
import { checkTextIsClear, checkValuesAreClear } from "./still-encrypted.ts";
import type { Tree } from "./tree.ts";
import { readYaml, writeYaml } from "./yaml.ts";
import { readYamlTree } from "./yaml-tree.ts";

export const PLAIN_FORMATS = ["env", "dotenv", "json", "yaml"] as const;
export type PlainFormat = (typeof PLAIN_FORMATS)[number];

export function formatOfName(fileName: string): "json" | "yaml" | undefined {
  if (/\.json$/i.test(fileName)) return "json";
  return /\.ya?ml$/i.test(fileName) ? "yaml" : undefined;
}

/** By the file's ending, or else by its first entry. */
export function guessFormat(fileName: string, text: string): PlainFormat {
  const named = formatOfName(fileName);
  if (named) return named;
  const first = /^[^\S\r\n]*([^\s#].*)/m.exec(withoutFence(text))?.[1]?.trim() ?? "";
  if (/^([[{]|\/[/*])/.test(first)) return "json";
  return !/\.env$/i.test(fileName) && /^(---|%YAML|-(\s|$)|[^=]*:(\s|$))/.test(first) ? "yaml" : "env";
}

export async function readTree(text: string, format: PlainFormat): Promise<Tree> {
  if (format === "yaml") return (await readYamlTree(text)).tree;
  return format === "json" ? readJsonTree(text) : readEnvTree(text, format === "dotenv");
}

/** Reads a flat file. Says each doubt once, with all the names that it is about. */
export async function readPlain(
  pasted: string,
  format: PlainFormat,
  onWarning?: (warning: string) => void,
): Promise<PlainValues> {
  const text = withoutFence(pasted);
  const doubts = new Map<string, string[]>();
  const onDoubt = (name: string, doubt: string) => doubts.get(doubt)?.push(name) ?? doubts.set(doubt, [name]);
  let values: PlainValues;
  try {
    if (format === "env" || format === "dotenv") values = readEnv(text, format === "dotenv", onDoubt);
    else values = format === "json" ? readJson(text) : await readYaml(text);
  } catch (error) {
    if (hasCode(error, "MALFORMED")) checkTextIsClear(text);
    throw error;
  }
  checkValuesAreClear(values);
  for (const [name, value] of values) {
    const isCurly = format !== "json" && value[0] === 0xe2 && /^[“‘].*[”’]$/s.test(asText(value) ?? "");
    if (isCurly) onDoubt(name, "its curly quotes are kept as part of the value; if it was copied, type plain ones");
  }
  for (const [doubt, names] of doubts) onWarning?.(`${listNames(names)}: ${doubt}`);
  return values;
}

/** `onShellOnly` gets each name whose quoting in the env format only a shell reads. */
export function writePlain(
  values: PlainValues,
  format: PlainFormat,
  onShellOnly = (_name: string): void => {},
): Uint8Array {
  if (format === "json") return toBytes(writeJson(values));
  if (format === "yaml") return toBytes(values.size === 0 ? "{}\n" : writeYaml(values));
  checkHasNoNul(values);
  return format === "env" ? writeEnv(values, onShellOnly) : toBytes(writeDotenv(values));
}
