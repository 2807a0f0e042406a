import { concat, utf8 } from "../../encoding/bytes.ts";
import { unfitValues } from "../names.ts";
import {
  asText,
  Entries,
  faultAt,
  MAX_ENTRIES,
  PATH_FAULT,
  type PlainValues,
  Scanner,
  syntaxFault,
  tooManyEntries,
} from "./entries.ts";
import type { Scalar } from "./tree.ts";

const SHELL_NAME = /^[A-Za-z_]\w*$/;
const DOTENV_NAME = /^[\w.-]+$/;
const QUOTE = 0x27;
const ESCAPES: Record<string, string> = { n: "\n", r: "\r", t: "\t", '"': '"', "\\": "\\" };
/** A share, a relative path, or anywhere a drive or a variable, and then a backslash. */
const WINDOWS_PATH = /^(\\\\\w|(\.\.?|~)\\)|(^|[\s;=])([A-Za-z]:|%\w+%)\\(?!n )/;
/** What a shell, dotenv or Node would not keep as it is between double quotes. */
const NOT_IN_DOUBLE_QUOTES = /["`\r]|\$(?! |$)|\\([nrt\\$'\n]|$)/;

/** Why a value may not be what was meant. */
const DOUBTS = {
  lineBreak: String.raw`\n outside quotes is kept as a backslash and an n, though sops prints a line break so; if one is meant, use double quotes, or sops's JSON output`,
  tab: String.raw`\t in double quotes is stored as a tab, which dotenv and shells would not do; if a backslash is meant, use single quotes`,
};

type OnDoubt = (doubt: string) => void;

/** Tools agree on the usual escapes, and on a backslash in a value that has none of them. Anything else is a guess. */
function readEscapes(text: string, line: number, onDoubt: OnDoubt): string {
  const escaped = new Set<string>();
  for (const [, character] of text.matchAll(/\\([\s\S])/g)) escaped.add(character as string);
  const next = "put it in single quotes, exactly as it is meant";
  if ([...escaped].every((character) => character in ESCAPES)) {
    const hasControl = [..."nrt"].some((character) => escaped.has(character));
    if (hasControl && WINDOWS_PATH.test(text)) throw faultAt(line, `${PATH_FAULT}; ${next}`);
    if (escaped.has("t")) onDoubt(DOUBTS.tab);
    return text.replace(/\\(.)/g, (_, character: string) => ESCAPES[character] as string);
  }
  if ([...escaped].every((character) => !(character in ESCAPES) && !"$`'\r\n".includes(character))) return text;
  throw faultAt(line, `tools disagree on the backslashes in this value; ${next}`);
}

function readSingleQuoted(scanner: Scanner): string | undefined {
  let value = "";
  for (;;) {
    const part = scanner.take(/([^']*)'/y);
    if (!part) return undefined;
    value += part[1];
    // These are how a shell script puts a quote between quotes.
    if (!scanner.take(/\\''|"'"'/y)) return value;
    value += "'";
  }
}

function readQuoted(scanner: Scanner, quote: string, isDotenv: boolean): string | undefined {
  if (quote === '"') return scanner.takeDoubleQuoted();
  if (quote === "'") return readSingleQuoted(scanner);
  if (isDotenv) return scanner.take(/([^`]*)`/y)?.[1];
  const fault = "a backtick is a quote to some tools and a command to others; use single quotes, or the dotenv format";
  throw faultAt(scanner.line, fault);
}

function readValue(scanner: Scanner, { usesCrlf = false, isDotenv = false }, onDoubt: OnDoubt): Scalar {
  const { line, offset } = scanner;
  const quote = scanner.take(/[^\S\r\n]*(["'`])/y)?.[1];
  if (!quote) {
    const rest = scanner.take(/[^\r\n]*/y)?.[0] ?? "";
    const comment = rest.search(/\s#/);
    const value = (comment < 0 ? rest : rest.slice(0, comment)).trim();
    if (value.includes("\\n")) onDoubt(DOUBTS.lineBreak);
    const start = offset + rest.indexOf(value);
    return { text: value, type: "text", line, start, end: start + value.length };
  }
  const start = scanner.offset - 1;
  const text = readQuoted(scanner, quote, isDotenv);
  const place = { line, start, end: scanner.offset, needsQuotes: true };
  if (text === undefined) throw faultAt(line, "the quote is never closed; close it");
  if (!scanner.take(/[^\S\r\n]*(#[^\r\n]*)?(?![^\r\n])/y)) {
    throw faultAt(line, "text follows the closing quote; put the whole value in one pair of quotes");
  }
  const value = usesCrlf ? text.replace(/\r\n?/g, "\n") : text;
  return { text: quote === '"' ? readEscapes(value, line, onDoubt) : value, type: "text", ...place };
}

/** Reads NAME=VALUE lines. Nothing is expanded: `$` and `~` are ordinary characters. */
export function readEnvTree(text: string, isDotenv: boolean, onDoubt?: (name: string, doubt: string) => void) {
  const entries: { key: string; value: Scalar; line: number }[] = [];
  const scanner = new Scanner(text);
  // A line break inside quotes is the file's own, unless the file's last line shows that it has other line ends.
  const usesCrlf = text.endsWith("\r") || !/(^|[^\r])\n/.test(text);
  for (scanner.take(/\s*/y); !scanner.atEnd; scanner.take(/\s*/y)) {
    if (scanner.take(/#[^\r\n]*/y)) continue;
    const { line } = scanner;
    const name = scanner.take(/(?:export[^\S\r\n]+)?([\p{L}\p{N}_.-]+)[^\S\r\n]*=/uy)?.[1];
    if (name === undefined) throw syntaxFault(text, line, "expected NAME=VALUE; a value of several lines needs quotes");
    if (entries.length === MAX_ENTRIES) throw tooManyEntries();
    const value = readValue(scanner, { usesCrlf, isDotenv }, (doubt) => onDoubt?.(name, doubt));
    entries.push({ key: name, value, line });
  }
  return { entries };
}

export function readEnv(text: string, isDotenv: boolean, onDoubt: (name: string, doubt: string) => void): PlainValues {
  const entries = new Entries();
  for (const { key, value, line } of readEnvTree(text, isDotenv, onDoubt).entries) entries.add(key, value.text, line);
  return entries.values;
}

function singleQuoted(value: Uint8Array): Uint8Array[] {
  const parts = [utf8("'")];
  let start = 0;
  for (let end = value.indexOf(QUOTE); end >= 0; end = value.indexOf(QUOTE, start)) {
    parts.push(value.subarray(start, end), utf8("'\\''"));
    start = end + 1;
  }
  return [...parts, value.subarray(start), utf8("'")];
}

/** One word for a POSIX shell. */
export const quotedForShell = (text: string): string => `'${text.replaceAll("'", "'\\''")}'`;

/** Quoted so that a shell, dotenv and `node --env-file` all read it back, if that can be done. */
export function quotedForAll(text: string | undefined): string | undefined {
  // dotenv may take a last backslash for an escape of the quote, and neither it nor Node keeps a carriage return.
  if (text === undefined || /\r|\\$/.test(text)) return undefined;
  if (!text.includes("'")) return `'${text}'`;
  return NOT_IN_DOUBLE_QUOTES.test(text) ? undefined : `"${text}"`;
}

/** Assignments that any POSIX shell reads back exactly, expanding nothing. */
export function writeEnv(values: PlainValues, onShellOnly: (name: string) => void): Uint8Array {
  const unfit = [...values.keys()].filter((name) => !SHELL_NAME.test(name));
  if (unfit.length > 0) throw unfitValues(unfit, "cannot be the name of a shell variable", "yaml");
  const lines = [...values].flatMap(([name, value]) => {
    const quoted = quotedForAll(asText(value));
    if (quoted !== undefined) return utf8(`${name}=${quoted}\n`);
    onShellOnly(name);
    return [utf8(`${name}=`), ...singleQuoted(value), utf8("\n")];
  });
  return concat(lines);
}

/** dotenv has no escape for a quote, so it takes one that the text does not hold, or none. */
export function quotedForDotenv(text: string): string | undefined {
  if (!/["\\\r]/.test(text)) return `"${text}"`;
  if (!/[`\r]|\\$/.test(text)) return `\`${text}\``;
  return /^[\s'"`]|[#\r\n\u2028\u2029]|\s$/.test(text) ? undefined : text;
}

/** Assignments that dotenv and `node --env-file` read back exactly. A shell may not, and may run part of them. */
export function writeDotenv(values: PlainValues): string {
  const unfit = [...values.keys()].filter((name) => !DOTENV_NAME.test(name));
  if (unfit.length > 0) throw unfitValues(unfit, "cannot be a name in a dotenv file", "yaml");
  const lines = [...values].map(([name, value]) => {
    const text = asText(value);
    const quoted = text === undefined ? undefined : (quotedForAll(text) ?? quotedForDotenv(text));
    if (quoted !== undefined) return `${name}=${quoted}\n`;
    const cause =
      text === undefined ? "is binary" : text.includes("\r") ? "has a carriage return" : "fits in no kind of quotes";
    throw unfitValues([name], `${cause}, so dotenv would not read it back`, "yaml");
  });
  return lines.join("");
}
