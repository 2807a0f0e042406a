import { concat, utf8 } from "../../encoding/bytes.ts";
import { unfitValues } from "../names.ts";
import { Entries, faultAt, type PlainValues } from "./entries.ts";
import { Scanner } from "./scanner.ts";

const SHELL_NAME = /^[A-Za-z_]\w*$/;
const QUOTE = 0x27;
const ESCAPES: Record<string, string> = { n: "\n", r: "\r", t: "\t", '"': '"', "\\": "\\" };

/** Tools agree on the usual escapes, and on a backslash in a value that has none of them. Anything else is a guess. */
function readEscapes(text: string, line: number): string {
  const escaped = [...text.matchAll(/\\([\s\S])/g)].map(([, character]) => character as string);
  if (escaped.every((character) => character in ESCAPES)) {
    return text.replace(/\\(.)/g, (_, character: string) => ESCAPES[character] as string);
  }
  if (escaped.every((character) => !(character in ESCAPES) && !"$`'\r\n".includes(character))) return text;
  throw faultAt(
    line,
    "tools disagree on the backslashes in this value; put it in single quotes, exactly as it is meant",
  );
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

function readValue(scanner: Scanner, usesCrlf: boolean): string {
  const { line } = scanner;
  const quote = scanner.take(/[^\S\r\n]*(["'`])/y)?.[1];
  if (!quote) {
    const rest = scanner.take(/[^\r\n]*/y)?.[0] ?? "";
    const comment = rest.search(/\s#/);
    return (comment < 0 ? rest : rest.slice(0, comment)).trim();
  }
  if (quote === "`")
    throw faultAt(line, "a backtick is a quote to some tools and a command to others; use single quotes");
  const text = quote === '"' ? scanner.takeDoubleQuoted() : readSingleQuoted(scanner);
  if (text === undefined) throw faultAt(line, "the quote is never closed; close it");
  if (!scanner.take(/[^\S\r\n]*(#[^\r\n]*)?(?![^\r\n])/y)) {
    throw faultAt(line, "text follows the closing quote; put the whole value in one pair of quotes");
  }
  const value = usesCrlf ? text.replace(/\r\n?/g, "\n") : text;
  return quote === '"' ? readEscapes(value, line) : value;
}

/** Reads NAME=VALUE lines. Nothing is expanded: `$` and `~` are ordinary characters. */
export function readEnv(text: string): PlainValues {
  const entries = new Entries();
  const scanner = new Scanner(text);
  // A line break inside quotes is the file's own, unless the file's last line shows that it has other line ends.
  const usesCrlf = text.endsWith("\r") || !/(^|[^\r])\n/.test(text);
  for (scanner.take(/\s*/y); !scanner.atEnd; scanner.take(/\s*/y)) {
    if (scanner.take(/#[^\r\n]*/y)) continue;
    const { line } = scanner;
    const name = scanner.take(/(?:export[ \t]+)?([\p{L}\p{N}_.-]+)[^\S\r\n]*=/uy)?.[1];
    if (name === undefined) throw faultAt(line, "expected NAME=VALUE; a value of several lines needs quotes");
    entries.add(name, readValue(scanner, usesCrlf), line);
  }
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

/** Assignments that any POSIX shell reads back exactly, expanding nothing. */
export function writeEnv(values: PlainValues): Uint8Array {
  const unfit = [...values.keys()].filter((name) => !SHELL_NAME.test(name));
  if (unfit.length > 0) throw unfitValues(unfit, "cannot be the name of a shell variable", "yaml");
  return concat([...values].flatMap(([name, value]) => [utf8(`${name}=`), ...singleQuoted(value), utf8("\n")]));
}
