import type { ByteReader } from "../encoding/reader.ts";
import { looseText } from "../encoding/text.ts";
import type { ForeignFormat, ForeignType, Recognised } from "./format.ts";
import { FORMATS } from "./table.ts";

/** All that is read of an ordinary file. */
const HEAD_SIZE = 2 ** 12;
/** What is read of a file that looks promising. */
const LONG_HEAD_SIZE = 2 ** 18;

const ARMOR_LABELS = new Map<string, [ForeignFormat, ForeignType]>([
  ["AGE ENCRYPTED FILE", ["age", "envelope"]],
  ["DELPHI ASSERTION", ["go-delphi", "content"]],
  ["DELPHI ENCRYPTED MESSAGE", ["go-delphi", "envelope"]],
  ["DELPHI PLAIN MESSAGE", ["go-delphi", "content"]],
  ["DELPHI PRIVATE KEY", ["go-delphi", "private-key"]],
  ["DELPHI PUBLIC KEY", ["go-delphi", "public-key"]],
  ["LOCKBOX DATA", ["lockbox", "envelope"]],
  ["LOCKBOX PUBLIC ENCRYPTION KEY", ["lockbox", "public-key"]],
  ["LOCKBOX SECRET DECRYPTION KEY", ["lockbox", "private-key"]],
  ["PGP MESSAGE", ["openpgp", "envelope"]],
  ["PGP PRIVATE KEY BLOCK", ["openpgp", "private-key"]],
  ["PGP PUBLIC KEY BLOCK", ["openpgp", "public-key"]],
  ["PGP SIGNATURE", ["openpgp", "signature"]],
  ["PGP SIGNED MESSAGE", ["openpgp", "content"]],
  ["QUARK MESSAGE", ["quark", "envelope"]],
  ["QUARK PRIVATE KEYSET", ["quark", "private-key"]],
  ["QUARK PUBLIC KEYSET", ["quark", "public-key"]],
  ["SIGTOOL PRIVATE KEY", ["sigtool", "private-key"]],
  ["SIGTOOL PUBLIC KEY", ["sigtool", "public-key"]],
]);

/** Every pattern must match. The first is anchored, so that a file which only mentions a format is not taken for it. */
const PATTERNS: [ForeignFormat, ForeignType, ...RegExp[]][] = [
  ["age", "envelope", /^age-encryption\.org\/v\d+\r?\n-/],
  ["age", "private-key", /^AGE-(SECRET-KEY|PLUGIN)-[A-Z0-9-]*1[A-Z0-9]{8}/],
  ["age", "public-key", /^age1[a-z0-9-]{58,}(\s|$)/],
  ["minisign", "signature", /^untrusted comment: .*\s+R[UW][\w+/]{97}=\s/],
  ["minisign", "public-key", /^untrusted comment: .*\s+RW[\w+/]{54}(\s|$)/],
  ["minisign", "private-key", /^untrusted comment: .*\s+RW[\w+/]{209}=/],
  ["seal", "secrets", /^(version|algorithm|key_id|public_key):/, /^algorithm: "?nacl\/box/m, /^public_key: /m],
  ["sigtool", "envelope", /^SigTool[^\t-\uffff]\0/],
  ["sigtool", "signature", /^[\w-]{22}\.[\w-]{86}\s*$/],
  ["sigtool", "signature", /^(comment|pkhash):/, /^pkhash: [\w+/]{22}==/m, /^signature: [\w+/]{86}==/m],
  ["sigtool", "public-key", /^(comment|pk):/, /^pk: [\w+/]{43}=/m],
  ["sigtool", "private-key", /^(comment|esk):/, /^esk: /m, /^algo: scrypt-sha256/m],
];

/** The one format without a clear magic that these bytes could be. */
function suspect(head: Uint8Array, text: string): ForeignFormat | undefined {
  const [first = 0, second = 0xff] = head;
  if ((first >= 8 && first <= 10 && second < 8) || /^C[AQg][A-Za-f][\w+/]{57}/.test(text)) return "whisper";
  if (/^\{\s*"(ciphertext|encrypted_?key|nonce)"/i.test(text)) return "bletchley";
  if (first === 0x93) return "quark";
  return first >= 0x84 && first <= 0xca ? "openpgp" : undefined;
}

/** Which tool wrote this, going by content alone. It only peeks. kaon's own files and SSH keys give undefined. */
export async function recognise(input: ByteReader): Promise<Recognised | undefined> {
  const head = await input.peek(HEAD_SIZE);
  const text = looseText(head).trimStart();

  const armored = ARMOR_LABELS.get(/^-----BEGIN ([A-Z ]+)-----/.exec(text)?.[1] ?? "");
  if (armored) {
    const [format, type] = armored;
    const longHead = await input.peek(LONG_HEAD_SIZE);
    // A mail signed with gpg may have a block of ours pasted in.
    if (looseText(longHead).includes("-----BEGIN KAON ")) return undefined;
    return { format, type: (await (await FORMATS[format]()).confirm?.(longHead)) ?? type };
  }

  const uncommented = text.replace(/^(?:(?:#[^\r\n]*|---)[\r\n]\s*)+/, "");
  for (const [format, type, ...patterns] of PATTERNS) {
    if (patterns.every((pattern) => pattern.test(type === "envelope" ? text : uncommented))) return { format, type };
  }

  const format = suspect(head, text);
  const type = format && (await (await FORMATS[format]()).confirm?.(await input.peek(LONG_HEAD_SIZE)));
  return type && { format, type };
}
