import { existsSync } from "node:fs";
import { dirname } from "node:path";
import { printable } from "../encoding/text.ts";

// An error names the file, key or flag that it is about. A secret that was given in its place must not reach a log so.

const HIDDEN = "[hidden, as it may be a secret]";
/** An error may cut a word short, so this much of its start gives it away. */
const START_LENGTH = 8;

const KEY_MATERIAL = /[\r\n]|PRIVATE KEY|AGE-(SECRET-KEY|PLUGIN)-|^(\p{Ll}+ ){11}/u;
const TOKEN = /^(gh[opsur]_|github_pat_|glpat-|npm_|[rs]k[-_]|xox[a-z]-|hv[bs]\.|A[KS]IA|AIza|eyJ)[\w.+/=-]{12,}$/;
const LOGIN = /:\/\/[^/\s]*:[^/\s]*@/;
/** What comes after an address may be its credential: the query of a presigned link, or a token's PIN. */
const ADDRESS_AND_REST = /^(\s*\w+:\/\/[^?]*|pkcs11:.*?)(?:\?|;(?=pin-value=))(.+)$/s;
/** Their file is often given by its content. */
const SECRET_FILE_FLAG = /^--([\w-]*(passphrase|pin|token)-file|seal-key)$/;

const isMixed = (text: string): boolean => /[a-z]/.test(text) && /[A-Z]/.test(text) && /\d/.test(text);

/** By a shape that no name has. */
export const isCredential = (word: string): boolean => LOGIN.test(word) || (TOKEN.test(word) && isMixed(word));

let secrets: string[] | undefined;
let innerPaths: ReadonlySet<string> = new Set();

/** Paths inside an encrypted folder. The disk cannot vouch for them, and their shape alone must not hide them. */
export function takeAsInnerPaths(words: readonly string[]): void {
  innerPaths = new Set(words);
  secrets = undefined;
}

function mayBeSecret(word: string, before: string, isAmongSecrets: boolean): boolean {
  if (word.trim() === "" || existsSync(word)) return false;
  if (KEY_MATERIAL.test(word) || TOKEN.test(word) || LOGIN.test(word)) return true;
  const isPath = /^[.~]{0,2}[/\\]/.test(word) || dirname(word) !== ".";
  if (isPath && dirname(word) !== "/" && existsSync(dirname(word))) return false;
  if (SECRET_FILE_FLAG.test(before)) return true;
  // A report on many backups must say which one failed, also on a drive that is not mounted.
  const top = /^\/\w+\//.exec(word)?.[0];
  if ((top && existsSync(top)) || (/^https?:\/\//i.test(word) && !isAmongSecrets)) return false;
  if (/\.[a-z][a-z\d]{1,4}$/.test(word) && !word.includes("=")) return false;
  if (/^(-p|--passphrase)$/.test(before) && !word.startsWith("-")) return true;
  if (innerPaths.has(word)) return false;
  if (/^[\w.-]+=./.test(word) || (isMixed(word) && /^\S*[!#$%&*?^]\S*$/.test(word))) return true;
  if (/^[\w+/=-]{16,}$/.test(word) && word.match(/[a-z\d+/]{12,}/gi)?.some(isMixed)) return true;
  // Elsewhere, hex is a key's id or a document's state.
  return isAmongSecrets && !before.startsWith("-") && /^[0-9a-f]{32,}$/i.test(word) && word.length !== 64;
}

function secretsAmong(argv: readonly string[]): string[] {
  const words = argv.flatMap((word) => /^(--?[\w-]+)=(.*)$/s.exec(word)?.slice(1) ?? word);
  return words.flatMap((word, i) => {
    const [, start = word, rest] = ADDRESS_AND_REST.exec(word) ?? [];
    return mayBeSecret(start, words[i - 1] ?? "", argv.includes("secrets")) ? word : (rest ?? []);
  });
}

function without(secret: string, text: string): string {
  const start = secret.slice(0, START_LENGTH);
  let result = text;
  for (let at = result.indexOf(start); at >= 0; at = result.indexOf(start, at + 1)) {
    let length = start.length;
    while (length < secret.length && result[at + length] === secret[length]) length++;
    // What only starts like it, or has a short one inside, is another word.
    if (length < 2 * START_LENGTH && /\w/.test(result.charAt(at - 1) + result.charAt(at + length))) continue;
    result = result.slice(0, at) + HIDDEN + result.slice(at + length).replace(/^…/, "");
    at += HIDDEN.length - 1;
  }
  return result;
}

/** A message, without any word of the command line that may be a secret. */
export function withoutSecrets(text: string): string {
  // Each line too, in case an error quotes one alone.
  secrets ??= secretsAmong(process.argv.slice(2))
    .flatMap((word) => [word, ...(word.match(/^\S{16,}$/gm) ?? [])])
    .map(printable);
  return secrets.length === 0 ? text : secrets.reduce((rest, word) => without(word, rest), printable(text));
}
