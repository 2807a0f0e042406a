import { Base64Decoder } from "../../encoding/base64.ts";
import { ENCODED_MAGIC, type PacketType, peekType, peekVersion } from "../../encoding/packet.ts";
import { ByteReader } from "../../encoding/reader.ts";
import { looseText } from "../../encoding/text.ts";
import { recognise } from "../../formats/detect.ts";
import type { ForeignFormat, Recognised } from "../../formats/format.ts";
import { isSecretsDocument } from "../../secrets/recognise.ts";

export type Classified =
  | { format: "kaon"; type: PacketType | "locked keyset" | "secrets" }
  | { format: "ssh"; type: "public-key" | "private-key" }
  | Recognised;

/** All that is read of a file that is none of ours. */
export const HEAD_SIZE = 2 ** 12;

/** A BEGIN line that stands alone, so that source code which mentions one is passed over, and 6 bytes of base64. */
const ARMOR = /^[ \t>]{0,80}-----BEGIN ([A-Z ]{1,64})-----((?:[\s>]{0,200}[\w+/]){8})/gm;
const PEM_KEY = /^\s*----[- ]BEGIN (?:(?:OPENSSH|RSA|EC|DSA|ENCRYPTED|SSH2) )?(PRIVATE|PUBLIC) KEY ?----/;
/** Only on the first line that is no comment, so that a page which shows a key is passed over. */
const SSH_KEY_LINE = /^\s*(?:#.*[\r\n]\s*)*(?:[a-z-]+(?:="[^"\r\n]*")?[, ]){0,16}(?:ssh|ecdsa|sk)-[\w@.-]{1,60}\s+AAAA/;

async function armoredType(text: string): Promise<PacketType | "locked keyset" | undefined> {
  for (const [, label, start = ""] of text.matchAll(ARMOR)) {
    const base64 = start.replace(/[\s>]/g, "");
    if (!base64.startsWith(ENCODED_MAGIC)) continue;
    const type = await peekType(ByteReader.of(new Base64Decoder().push(base64)));
    return type === "envelope" && label === "KAON PRIVATE KEYSET" ? "locked keyset" : type;
  }
  return undefined;
}

/** What a file is, by its first bytes and never by its name. It only peeks. `told` overrules all but kaon's own. */
export async function classify(input: ByteReader, told?: ForeignFormat): Promise<Classified | undefined> {
  // Version 0 does not count: a zero ends the first name in a tar file.
  if (await peekVersion(input)) return { format: "kaon", type: await peekType(input) };
  const head = await input.peek(HEAD_SIZE);
  if (isSecretsDocument(head)) return { format: "kaon", type: "secrets" };
  const text = looseText(head);
  // Binary data, such as an archive, may have armor somewhere inside it.
  const isText = !text.includes("\0");
  const type = isText ? await armoredType(text) : undefined;
  if (type) return { format: "kaon", type };
  const pem = PEM_KEY.exec(text)?.[1];
  if (isText && (pem || SSH_KEY_LINE.test(text))) {
    return { format: "ssh", type: pem === "PRIVATE" ? "private-key" : "public-key" };
  }
  const found = await recognise(input);
  return told && told !== found?.format ? { format: told, type: "envelope" } : found;
}
