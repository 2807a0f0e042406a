import type { Document, Lexer, Node, Scalar } from "yaml";
import { decodeBase64, toBase64 } from "../../encoding/base64.ts";
import { ODD_SPACE } from "../../encoding/text.ts";
import { KaonError } from "../../errors.ts";
import { yamlKey } from "../names.ts";
import {
  asText,
  doubleQuoted,
  Entries,
  faultAt,
  MAX_ENTRIES,
  type PlainValues,
  pathDoubt,
  syntaxFault,
  tooManyEntries,
} from "./entries.ts";
import { checkParsed } from "./yaml-tree.ts";

const STRING = "tag:yaml.org,2002:str";
const BINARY = "tag:yaml.org,2002:binary";
/** Lines that a literal block keeps exactly, and that an editor has no reason to trim. */
const isBlockLine = (line: string): boolean => /^[!-~]([ -~]*[!-~])?$/.test(line);

/** Where YAML would drop or change part of what is more likely a password that was typed without quotes. */
function doubtAbout(node: Scalar, source: string, aliases: ReadonlySet<string>): string | undefined {
  if (node.tag && node.tag !== STRING && node.tag !== BINARY) return "YAML takes a leading ! for a tag";
  if (node.type !== "PLAIN") return undefined;
  const [start = 0, end = 0] = node.range ?? [];
  if (node.anchor && !aliases.has(node.anchor)) return "YAML takes a leading & for an anchor";
  if (start === end && /^ *#\S/.test(source.slice(end, end + 80))) return "YAML takes a leading # for a comment";
  return source.slice(start, end).includes("\n") ? "YAML would join the next line to this value" : undefined;
}

const NESTED = "the value is a list, a map or an alias; put it in quotes if it is text";
/** Beyond one for each entry, which may be a plain dash. A few are let through, to be refused in more exact words. */
const MAX_COLLECTIONS = 64;

/** The parser takes up to a kilobyte for each token, so they are counted first. */
function checkBounds(source: string, lexer: Lexer): void {
  const counts = { tokens: 0, entries: 0, commas: 0, collections: 0 };
  let [line, firstNested] = [1, 0];
  for (const token of lexer.lex(source)) {
    if (token === ":" || token === "?") counts.entries++;
    if (token === ",") counts.commas++;
    if (token === "[" || token === "{" || token === "-") firstNested ||= line;
    if (/^[[{\]}-]$/.test(token) && ++counts.collections > MAX_COLLECTIONS + counts.entries)
      throw faultAt(firstNested || line, NESTED);
    if (Math.max(counts.entries, counts.commas, ++counts.tokens / 8) > MAX_ENTRIES) {
      throw line < counts.tokens / 64 ? faultAt(line, NESTED) : tooManyEntries();
    }
    for (let at = token.indexOf("\n"); at >= 0; at = token.indexOf("\n", at + 1)) line++;
  }
}

/** Outside quotes YAML keeps these as part of the text, where the eye takes them for white space. */
function checkNoOddSpace(source: string, line: number, key: Scalar, value: Scalar): void {
  const plain = (node: Scalar): string => (node.type === "PLAIN" ? String(node.value ?? "") : "");
  if (!ODD_SPACE.test(plain(key) + plain(value).slice(0, 1) + plain(value).slice(-1))) return;
  throw syntaxFault(source, line, "it has a no-break space; type a plain one, or use quotes");
}

/**
 * Reads a flat map, the one at the top or the one `under` a key. Every scalar is the text that was written, so `007`
 * and `no` stay as they are.
 */
export async function readYaml(text: string, under?: string): Promise<PlainValues> {
  const { isAlias, isMap, isScalar, Lexer, LineCounter, parseDocument } = await import("yaml");
  const lineCounter = new LineCounter();
  const lineOf = (node: unknown): number => lineCounter.linePos((node as Node | null)?.range?.[0] ?? 0).line;
  const options = { schema: "failsafe", uniqueKeys: false, prettyErrors: false, resolveKnownTags: false, lineCounter };
  const source = text.replace(/\r\n?/g, "\n");
  checkBounds(source, new Lexer());
  let document: Document;
  try {
    document = parseDocument(source, options);
  } catch {
    throw new KaonError("MALFORMED", "the YAML is nested too deeply; give one NAME: VALUE on each line");
  }
  checkParsed(document, source, (offset) => lineCounter.linePos(offset).line);

  const map = under === undefined ? document.contents : document.get(under, true);
  const entries = new Entries();
  if (map === null || (isScalar(map) && map.value === "")) return entries.values;
  if (!isMap(map)) throw syntaxFault(source, lineOf(map), "expected NAME: VALUE, with a space after the colon");
  const aliases = new Set(map.items.flatMap(({ value }) => (isAlias(value) ? value.source : [])));
  const anchors = new Map<string, unknown>();
  for (const { key, value } of map.items) {
    const line = lineOf(key);
    const node = isAlias(value) ? anchors.get(value.source) : value;
    if (!isScalar(key)) throw faultAt(line, "a name must be plain text");
    if (!isScalar(node)) throw syntaxFault(source, line, NESTED);
    checkNoOddSpace(source, line, key, node);
    const asPath = node.type === "QUOTE_DOUBLE" && pathDoubt(source.slice((node.range?.[0] ?? 0) + 1, node.range?.[1]));
    if (asPath) throw faultAt(line, asPath);
    const doubt = doubtAbout(node, source, aliases);
    if (doubt) throw syntaxFault(source, line, `${doubt}; put the value in quotes`);
    if (node.anchor) anchors.set(node.anchor, node);
    const scalar = String(node.value ?? "");
    entries.add(String(key.value ?? ""), node.tag === BINARY ? readBinary(scalar, line) : scalar, line);
  }
  return entries.values;
}

export function readBinary(base64: string, line: number): Uint8Array {
  const bytes = decodeBase64(base64);
  if (!bytes) throw faultAt(line, "a !!binary value must be padded base64; correct it");
  return bytes;
}

function yamlValue(value: Uint8Array): string {
  const text = asText(value);
  if (text === undefined) return `!!binary ${toBase64(value)}`;
  const lines = text.replace(/\n$/, "").split("\n");
  if (lines.length === 1 || !lines.every(isBlockLine)) return doubleQuoted(text);
  return [text.endsWith("\n") ? "|" : "|-", ...lines].join("\n  ");
}

/** Every value is quoted or a block, so that no reader retypes it. */
export function writeYaml(values: PlainValues): string {
  return [...values].map(([name, value]) => `${yamlKey(name)}: ${yamlValue(value)}\n`).join("");
}
