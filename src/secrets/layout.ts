import { decodeBase64, toBase64 } from "../encoding/base64.ts";
import { unsupportedFormat } from "../encoding/packet.ts";
import { decodeText, splitLines } from "../encoding/text.ts";
import { checkLimit, KaonError } from "../errors.ts";
import { isName, listNames, yamlKey } from "./names.ts";

// The document is YAML, but it is read line by line: a merge leaves repeated keys, and a change must move no other line.

export const MAX_DOCUMENT_SIZE = 2 ** 26;
const MAX_LINES = 2 ** 17;

const SECTIONS = ["members", "history", "keys", "values"] as const;
const IGNORED = /^\s*(#|$)/;
const MARKER = /^([<|=>])\1{6}/;
const MEMBER = /^ +- +"([0-9a-f]{64})"$/;
const CHANGE = /^ +- +([^\s"]+)$/;
const KEY = /^ +"([0-9a-f]{64})": +(\S+)$/;
const VALUE = /^ +([\w.-]+|"(?:[^"\\]|\\["\\]){1,256}"): +(.*)$/s;

/** A line under `values:`. Without a name it is a comment or blank. */
export interface Line {
  text: string;
  /** Where it was in the file that was read, from 1. */
  number?: number;
  name?: string;
  /** In base64. */
  message?: string;
}

/** What precedes the values. Packets are in base64. */
export interface Header {
  id: string;
  members: string[];
  history: string[];
  /** Envelopes around the document's private keysets, by the state that each was made for. */
  keys: Map<string, string>;
}

export interface Layout {
  header: Header;
  /** The header as it was read, up to and with `values:`. */
  headerLines: string[];
  lines: Line[];
  lineEnd: string;
}

export function fromBase64(text: string): Uint8Array {
  const bytes = decodeBase64(text);
  if (!bytes) throw damaged("a line is cut short or is not base64");
  return bytes;
}

export function damaged(fault: string): KaonError {
  return new KaonError("MALFORMED", `the secrets document is malformed (${fault}); restore it from git`);
}

export function forked(): KaonError {
  const next = "take the file from one branch, and make the other branch's changes again";
  return new KaonError("MALFORMED", `the members were changed on two branches at once; ${next}`);
}

export function valueLine(name: string, packet: Uint8Array): Line {
  const message = toBase64(packet);
  return { text: `  ${yamlKey(name)}: ${message}`, name, message };
}

/** Without a comment or white space at its end. */
function bare(text: string): string {
  const comment = text.indexOf(" #");
  return (comment < 0 ? text : text.slice(0, comment)).trimEnd();
}

function readValueLine(text: string, number: number): Line | undefined {
  if (IGNORED.test(text)) return { text, number };
  const [, key, message] = VALUE.exec(text.trimEnd()) ?? [];
  const name = key?.startsWith('"') ? key.slice(1, -1).replace(/\\(.)/g, "$1") : key;
  return name !== undefined && message !== undefined && isName(name)
    ? { text, number, name, message: bare(message) }
    : undefined;
}

/** Keeps both sides of every conflict, as `merge=union` would have. */
function withoutMarkers(lines: readonly Line[], allowed: boolean): Line[] {
  const kept: Line[] = [];
  const names = new Set<string>();
  let marker = ">";
  for (const line of lines) {
    const found = MARKER.exec(line.text)?.[1];
    marker = found ?? marker;
    if (found || marker === "|") continue;
    kept.push(line);
    const name = marker === ">" ? undefined : readValueLine(line.text, 0)?.name;
    if (name !== undefined) names.add(name);
  }
  if (marker !== ">") throw damaged("a git conflict marker is never closed");
  if (allowed || kept.length === lines.length) return kept;
  const where = names.size > 0 ? ` around ${listNames([...names])}` : "";
  throw new KaonError("MALFORMED", `git left conflict markers${where}`, { reason: "conflict_markers" });
}

function readHeaderLine(header: Header, section: string | undefined, line: string): boolean {
  const pattern = { members: MEMBER, history: CHANGE, keys: KEY }[section ?? ""];
  const [, first, second = ""] = pattern?.exec(line) ?? [];
  if (first === undefined) return false;
  if (section === "keys") header.keys.set(first, second);
  else header[section as "members" | "history"].push(first);
  return true;
}

function readStart(versionLine = "", idLine = ""): string {
  const version = /^kaon-secrets: +(\d{1,9})$/.exec(bare(versionLine))?.[1];
  if (!version) {
    throw new KaonError("NOT_KAON", "this is not a secrets document", { reason: "not_secrets_document" });
  }
  if (version !== "1") throw unsupportedFormat(`version ${version} of the secrets document`);
  const id = /^id: +"([0-9a-f]{64})"$/.exec(bare(idLine))?.[1];
  if (!id) throw damaged("it has no id");
  return id;
}

/** Checks the shape of every line, and no more. */
export function readLayout(input: Uint8Array | string, { allowMarkers = false } = {}): Layout {
  checkLimit("the size of the secrets document", input.length, MAX_DOCUMENT_SIZE);
  const source = typeof input === "string" ? input.replace(/^\ufeff/, "") : decodeText(input, "the secrets document");
  const texts = splitLines(source.trimEnd());
  checkLimit("the number of lines in the secrets document", texts.length, MAX_LINES);
  const numbered = texts.map((text, i) => ({ text, number: i + 1 }));
  const [version, id] = texts.filter((text) => !IGNORED.test(text) && text.trimEnd() !== "---");
  const header: Header = {
    id: readStart(version, id),
    members: [],
    history: [],
    keys: new Map(),
  };

  const layout: Layout = { header, headerLines: [], lines: [], lineEnd: /^[^\n]*\r\n/.test(source) ? "\r\n" : "\n" };
  const idNumber = texts.indexOf(id as string) + 1;
  let section = -1;
  for (const { text, number = 0 } of withoutMarkers(numbered, allowMarkers)) {
    if (SECTIONS[section] === "values") {
      const line = readValueLine(text, number);
      if (!line) throw damaged(`line ${number} is not a name and its encrypted value`);
      layout.lines.push(line);
      continue;
    }
    layout.headerLines.push(text);
    if (number <= idNumber || IGNORED.test(text)) continue;
    const line = bare(text);
    if (line === `${SECTIONS[section + 1]}:`) section++;
    else if (!readHeaderLine(header, SECTIONS[section], line)) {
      // A union merge of two changes of members puts one side's lines after the other side's headings.
      const isMerged = section > 0 && [MEMBER, CHANGE, /^(history|keys):$/].some((pattern) => pattern.test(line));
      throw isMerged ? forked() : damaged(`line ${number} does not belong`);
    }
  }
  if (SECTIONS[section] !== "values") throw damaged(`it ends before "${SECTIONS[section + 1]}:"`);
  return layout;
}

/** `labels` say who each member is, to whoever reads a diff. */
export function headerLinesOf({ id, members, history, keys }: Header, labels: readonly string[]): string[] {
  return [
    "kaon-secrets: 1",
    "# Change this file with `kaon secrets`, not by hand.",
    `id: "${id}"`,
    "members:",
    ...members.map((fingerprint, i) => `  - "${fingerprint}" # ${labels[i]}`),
    "history:",
    ...history.map((change) => `  - ${change}`),
    "keys:",
    ...[...keys].map(([state, envelope]) => `  "${state}": ${envelope}`),
    "values:",
  ];
}

/** Refuses to write what could not be read again. */
export function writeLayout({ headerLines, lines, lineEnd }: Omit<Layout, "header">): string {
  const texts = [...headerLines, ...lines.map(({ text }) => text)];
  checkLimit("the number of lines in the secrets document", texts.length, MAX_LINES);
  const text = texts.join(lineEnd) + lineEnd;
  checkLimit("the size of the secrets document", new TextEncoder().encode(text).length, MAX_DOCUMENT_SIZE);
  return text;
}
