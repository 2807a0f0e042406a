import { decodeText, quoted, splitLines } from "../encoding/text.ts";
import { KaonError } from "../errors.ts";

// Lists of checksums, as sha256sum and its relatives write them.

export type ChecksumHash = "SHA-256" | "SHA-512";

export interface Checksum {
  name: string;
  hash: ChecksumHash;
  /** In lower-case hex. */
  digest: string;
}

const HASH_OF_LENGTH: Record<number, ChecksumHash | undefined> = { 64: "SHA-256", 128: "SHA-512" };

/** GNU's `DIGEST  NAME` or `DIGEST *NAME`. BSD's `-r` has one space. */
const PLAIN = /^(?<digest>[0-9a-f]{32,128})[ \t][ *]?(?<name>.+)$/is;
/** BSD's `SHA256 (NAME) = DIGEST`. OpenSSL has fewer spaces. */
const TAGGED = /^(?<tag>[A-Z][\w/-]{1,20}) ?\((?<name>.+)\) ?= ?(?<digest>[0-9a-f]{32,128})[ \t]*$/is;

/** GNU starts a line with a backslash if its name has any of these. */
const ESCAPES: Record<string, string> = { "\\": "\\\\", "\n": "\\n", "\r": "\\r" };
const UNESCAPES = new Map(Object.entries(ESCAPES).map(([character, escaped]) => [escaped, character]));

/** In GNU's form. */
export function formatChecksums(checksums: readonly Checksum[]): string {
  const lines = checksums.map(({ name, digest }) => {
    const escaped = name.replace(/[\\\n\r]/g, (character) => ESCAPES[character] as string);
    return `${escaped === name ? "" : "\\"}${digest}  ${escaped}\n`;
  });
  return lines.join("");
}

/** A line that cannot be read is an error, where sha256sum only warns: it may be the one that mattered. */
export function parseChecksums(list: Uint8Array): Checksum[] {
  const checksums: Checksum[] = [];
  const underOtherHashes: string[] = [];
  for (const [index, line] of splitLines(decodeText(list, "the list of checksums")).entries()) {
    const start = line.trimStart();
    if (start === "" || start.startsWith("#")) continue;
    const fault = (): KaonError =>
      new KaonError(
        "MALFORMED",
        `line ${index + 1} of the list is not a checksum and a file's name; ask for a list from sha256sum`,
      );
    const isEscaped = start.startsWith("\\");
    const fields = start.slice(Number(isEscaped));
    const { tag, name: written, digest } = (PLAIN.exec(fields) ?? TAGGED.exec(fields))?.groups ?? {};
    if (!written || !digest || written.includes("\0")) throw fault();
    const unescaped = (sequence: string): string => {
      const character = UNESCAPES.get(sequence);
      if (!character) throw fault();
      return character;
    };
    const name = isEscaped ? written.replace(/\\.?/gs, unescaped) : written;
    const hash = HASH_OF_LENGTH[digest.length];
    const named = tag && /^SHA(?:2?-)?(256|512)$/i.exec(tag)?.[1];
    if (named && hash !== `SHA-${named}`) throw fault();
    if (hash && (named || !tag)) checksums.push({ name, hash, digest: digest.toLowerCase() });
    else underOtherHashes.push(name);
  }
  // Some lists give each file under several hashes.
  const names = new Set(checksums.map(({ name }) => name));
  const unchecked = underOtherHashes.find((name) => !names.has(name));
  if (unchecked === undefined) return checksums;
  throw new KaonError(
    "UNSUPPORTED",
    `the list has no SHA-256 or SHA-512 of ${quoted(unchecked)}; ask for one that has`,
  );
}
