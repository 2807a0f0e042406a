// PEM blocks with `name: value` headers, as Go's tools and OpenPGP write them.

import { textOutsideArmor } from "../encoding/armor-reader.ts";
import { Base64Decoder } from "../encoding/base64.ts";
import type { ByteReader, Pieces } from "../encoding/reader.ts";
import { looseText, splitLines } from "../encoding/text.ts";
import { malformed, truncated } from "../errors.ts";
import { fromBase64 } from "./whole-text.ts";

/** What the first base64 in a text that may be cut anywhere decodes to. */
function leadingBase64(text: string): Uint8Array {
  return new Base64Decoder().push(/^[A-Za-z0-9+/\s]*/.exec(text)?.[0] ?? "");
}

/** The first bytes inside OpenPGP-style armor, or `head` itself if it is not armored. */
export function armoredHead(head: Uint8Array): Uint8Array {
  const lines = splitLines(looseText(head).trimStart());
  if (!lines[0]?.startsWith("-----BEGIN ")) return head;
  const start = lines.findIndex((line, index) => index > 0 && !line.includes(":"));
  return leadingBase64(lines.slice(start).join(""));
}

const MAX_HEADER_LINES = 1000;

/** The `name: value` lines at the start of a text, and what follows them. */
function leadingFields(text: string): { fields: Map<string, string>; rest: string } {
  const fields = new Map<string, string>();
  const line = /([^:\r\n]{1,256}):([^\r\n]*)(?:\r\n|\r|\n|$)/y;
  let end = 0;
  for (let count = 0, match = line.exec(text); match && count < MAX_HEADER_LINES; count++, match = line.exec(text)) {
    fields.set((match[1] as string).trim(), (match[2] as string).trim());
    end = line.lastIndex;
  }
  return { fields, rest: text.slice(end) };
}

/** The headers of the first PEM block with this label, and the text after them. The text may be cut. */
export function pemHeaders(text: string, label: string, what: string): { fields: Map<string, string>; rest: string } {
  const begin = `-----BEGIN ${label}-----`;
  const start = text.indexOf(begin);
  if (start < 0) throw malformed(what, `it has no line ${begin}`);
  return leadingFields(text.slice(start + begin.length).trimStart());
}

/** The one PEM block with this label. */
export function parsePem(text: string, label: string, what: string): { fields: Map<string, string>; body: Uint8Array } {
  const { fields, rest } = pemHeaders(text, label, what);
  const end = rest.indexOf(`-----END ${label}-----`);
  if (end < 0) throw truncated(`the ${what}, which has no END line`);
  if (rest.includes(`-----BEGIN ${label}-----`, end)) throw malformed(what, "it has several blocks in one file");
  return { fields, body: fromBase64(rest.slice(0, end), what, "body") };
}

/** Whether anything but white space stands around the first PEM block with this label. */
export function hasTextAround(text: string, label: string): boolean {
  const endLine = `-----END ${label}-----`;
  const [start, end] = [text.indexOf(`-----BEGIN ${label}-----`), text.indexOf(endLine)];
  return start >= 0 && end >= 0 && /\S/.test(text.slice(0, start) + text.slice(end + endLine.length));
}

/** gpg finds a message after other text, as in a mail. kaon looks this far for one. */
const MESSAGE_REACH = 2 ** 16;

/** A head from the OpenPGP message on that follows other text in it, if one does. */
export function messageAfterText(head: Uint8Array): string | undefined {
  const [text = ""] = looseText(head.subarray(0, MESSAGE_REACH)).trimStart().split("\0", 1);
  const start = text.search(/[\r\n]-----BEGIN PGP MESSAGE-----/);
  return start < 0 ? undefined : text.slice(start);
}

const END_LINE = /-----END [A-Z ]{1,64}-----/;

/** Passes a file on, and throws if it is armored and anything but white space stands around the first block. */
export async function* aloneInArmor(input: ByteReader): Pieces {
  const head = await input.peek(MESSAGE_REACH);
  if (messageAfterText(head)) throw textOutsideArmor();
  if (!looseText(head).trimStart().startsWith("-----BEGIN ")) return yield* input.rest();
  const decoder = new TextDecoder();
  let tail = "";
  for await (const piece of input.rest()) {
    const text = tail + decoder.decode(piece);
    const end = END_LINE.exec(text);
    if (end && /\S/.test(text.slice(end.index + end[0].length))) throw textOutsideArmor();
    tail = end?.[0] ?? text.slice(-80);
    yield piece;
  }
}
