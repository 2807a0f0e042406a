import { escapeUndoer } from "../../encoding/armor-escapes.ts";
import { decodeBase64 } from "../../encoding/base64.ts";
import { splitLines } from "../../encoding/text.ts";
import { malformed } from "../../errors.ts";

/** A line of a text, or a block of lines from BEGIN to END. */
export interface Part {
  /** Where it starts, counting from 1. */
  line: number;
  text: string;
  /** A block's. */
  label?: string;
  /** The lines between a block's boundaries; undefined if it has no END. */
  body?: string[];
}

/** PEM's boundaries, and RFC 4716's, which have a space for the innermost dash. */
const BEGIN = /----[- ]BEGIN ([A-Z0-9 ]{1,64}?)[- ]----/;
const END = /----[- ]END [A-Z0-9 ]{1,64}?[- ]----/;
const TYPE = String.raw`(?:ssh-(?:ed25519|ed448|rsa|dss|xmss|mldsa)|(?:sk-|webauthn-sk-)(?:ssh|ecdsa)|ecdsa-sha2)[\w@.-]{0,50}`;
const KEY_TYPE = new RegExp(`^${TYPE}$`);
const KEY_START = new RegExp(String.raw`${TYPE}(?:\s{1,80}AAAA|$)|^${TYPE}\s`);

/** A reply to a mail puts ">" before each line. */
const unquoted = (line = ""): string => line.replace(/^[\s>]+/, "").trimEnd();

/** Whether an SSH public key, whole or damaged, is anywhere in a line. */
export const mentionsKey = (line: string): boolean => KEY_START.test(unquoted(line));

/** Cuts a text into blocks and the lines between them, leaving out blank lines and `#` comments. */
export function* partsOf(text: string): Generator<Part> {
  const lines = splitLines(text);
  for (let index = 0; index < lines.length; index++) {
    const line = index + 1;
    const first = (lines[index] as string).trim();
    if (first === "" || first.startsWith("#")) continue;
    const begin = BEGIN.exec(first);
    if (!begin) {
      // Mail wraps a long line at its first space, which is the one after the type.
      const wrapped = KEY_TYPE.test(unquoted(first)) && unquoted(lines[index + 1]).startsWith("AAAA");
      yield { line, text: wrapped ? `${first} ${unquoted(lines[++index])}` : first };
      continue;
    }
    const block = [first];
    while (!END.test(block.at(-1) as string) && index + 1 < lines.length && !BEGIN.test(lines[index + 1] as string)) {
      block.push(lines[++index] as string);
    }
    // Files joined without a line end between them have an END and the next BEGIN on one line.
    if (!END.test(block.at(-1) as string) && END.test(lines[index + 1] ?? "")) block.push(lines[++index] as string);
    const joined = block.join("\n");
    const end = END.exec(joined);
    const length = end ? end.index + end[0].length : joined.length;
    const inside = end && joined.slice(begin.index + begin[0].length, end.index);
    // RFC 4716's blocks have comments, in which a backslash is no escape.
    const body = inside !== null && splitLines(begin[0].startsWith("-----") ? escapeUndoer()(inside, false) : inside);
    yield { line, text: joined.slice(0, length), label: begin[1], ...(body && { body: body.map(unquoted) }) };
    if (end) lines[index--] = joined.slice(length);
  }
}

/** Splits off the first field. As in sshd, white space inside double quotes does not end it. */
function firstField(text: string): [field: string, rest: string] {
  let end = 0;
  for (let inQuotes = false; end < text.length && (inQuotes || !/\s/.test(text.charAt(end))); end++) {
    if (text.startsWith('\\"', end)) end++;
    else if (text[end] === '"') inQuotes = !inQuotes;
  }
  return [text.slice(0, end), text.slice(end).trimStart()];
}

interface KeyLine {
  /** What an authorized_keys line has before the key, without quoted values. */
  options: string[];
  type: string;
  base64: string;
  comment: string;
}

/** The options that sshd takes without a value. Any other word before a key is prose, or a host's name. */
const FLAG =
  /^((no-)?((agent|port|x11)-forwarding|pty|user-rc|touch-required|verify-required)|restrict|cert-authority)$/;

/** `[options] type base64 [comment]`, or undefined if other text stands before the type. */
export function splitKeyLine(line: string): KeyLine | undefined {
  const text = unquoted(line);
  const [first, rest] = firstField(text);
  const options = KEY_TYPE.test(first)
    ? []
    : first
        .replace(/"(?:\\"|[^"])*"/g, "")
        .toLowerCase()
        .split(",");
  if (!options.every((option) => FLAG.test(option) || /^[a-z-]+=$/.test(option))) return undefined;
  const [type, afterType] = firstField(options.length > 0 ? rest : text);
  const [base64, comment] = firstField(afterType);
  return KEY_TYPE.test(type) ? { options, type, base64, comment } : undefined;
}

/** The headers of a PEM or an RFC 4716 block, by lower-case name, and its base64. */
export function splitBody(body: readonly string[]): { headers: Map<string, string>; base64: string } {
  const headers = new Map<string, string>();
  let base64 = "";
  let continued = false;
  for (const line of body) {
    const colon: number = continued ? -1 : line.indexOf(":");
    if (colon >= 0) headers.set(line.slice(0, colon).toLowerCase(), line.slice(colon + 1).trim());
    else if (!continued) base64 += line;
    continued = (continued || colon >= 0) && line.endsWith("\\");
  }
  return { headers, base64 };
}

export function keyBytes(base64: string): Uint8Array {
  const bytes = decodeBase64(base64);
  if (!bytes) throw malformed("key", "its base64 is damaged or cut short");
  return bytes;
}
