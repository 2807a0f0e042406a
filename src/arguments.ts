// Callers in plain JavaScript have no compiler to check their arguments. A name means the same in every call, so one
// table gives each its shape. What a value holds, such as a range or a key's use, is checked where it is used.

import { KaonError } from "./errors.ts";

type Shape = [description: string, fits: (value: unknown) => boolean];

const isObject = (value: unknown): value is Record<string, unknown> => typeof value === "object" && value !== null;
const isFunction = (value: unknown): boolean => typeof value === "function";
const has = (method: string) => (value: unknown) => isObject(value) && isFunction(value[method]);

const TEXT: Shape = ["a string", (value) => typeof value === "string"];
const BYTES: Shape = ["a Uint8Array", (value) => value instanceof Uint8Array];
const FUNCTION: Shape = ["a function", isFunction];
const OBJECT: Shape = ["an object", (value) => isObject(value) && !Array.isArray(value)];
const LIST: Shape = ["an array", Array.isArray];
const COLLECTION: Shape = ["an array", (value) => isObject(value) && Symbol.iterator in value];
const KEYSET: Shape = ["a keyset, as from parseKeyset", (value) => isObject(value) && has("statusAt")(value.public)];

const listOf = ([description, fits]: Shape): Shape => [
  `an array, of which each item is ${description}`,
  (value) => Array.isArray(value) && value.every(fits),
];
const either = (a: Shape, b: Shape): Shape => [`${a[0]}, or ${b[0]}`, (value) => a[1](value) || b[1](value)];
const orNull = ([description, fits]: Shape): Shape => [description, (value) => value === null || fits(value)];

const OPTIONS = new Map<string, Shape>(
  Object.entries({
    signal: orNull(["an AbortSignal", has("addEventListener")]),
    registry: ["a Registry", has("scheme")],
    trust: orNull([
      "a TrustStore",
      (value) => ["keyset", "standing", "confirmedSuccessor"].every((method) => has(method)(value)),
    ]),
    keyring: orNull(["a Keyring", has("own")]),
    policy: orNull(OBJECT),
    foreign: OBJECT,
    scheme: TEXT,
    hash: TEXT,
    purpose: TEXT,
    headers: orNull([
      "an object, or pairs of strings",
      (value) => isObject(value) && (!Array.isArray(value) || value.every(Array.isArray)),
    ]),
    signers: orNull(either(COLLECTION, FUNCTION)),
    keysets: orNull(either(COLLECTION, FUNCTION)),
    onlyTo: orNull(LIST),
    resign: orNull(["a private key", has("sign")]),
    home: orNull(TEXT),
    protect: orNull(listOf(TEXT)),
    only: listOf(TEXT),
    except: listOf(TEXT),
    allowNames: listOf(TEXT),
    providers: listOf(OBJECT),
    known: either(listOf(KEYSET), FUNCTION),
    successorOf: orNull(FUNCTION),
    confirm: orNull(FUNCTION),
    wording: orNull(FUNCTION),
    onDamage: orNull(FUNCTION),
    onFile: orNull(FUNCTION),
    onNotice: orNull(FUNCTION),
    onProgress: orNull(FUNCTION),
    onSkip: orNull(FUNCTION),
    onWait: orNull(FUNCTION),
  }),
);

const ARGUMENTS = {
  options: OBJECT,
  changes: OBJECT,
  plugin: OBJECT,
  source: ["an object with `size` and `read`", has("read")],
  keyset: KEYSET,
  publicKeyset: ["a public keyset", has("statusAt")],
  privateKeyset: ["a private keyset", has("revealSecrets")],
  path: TEXT,
  paths: listOf(TEXT),
  keys: LIST,
  // 0 is the standard input.
  input: ["a path or a URL", (value) => typeof value === "string" || value instanceof URL || value === 0],
  word: TEXT,
  message: BYTES,
  text: either(TEXT, BYTES),
} satisfies Record<string, Shape>;

function check(name: string, value: unknown, [description, fits]: Shape): void {
  if (fits(value)) return;
  throw new KaonError("USAGE", `\`${name}\` must be ${description}`, { reason: "bad_argument", details: { name } });
}

/** Checks arguments by their names, as in `checkArguments({ path, options })`, and each option that is given. */
export function checkArguments(named: { [name in keyof typeof ARGUMENTS]?: unknown }): void {
  for (const [name, value] of Object.entries(named)) check(name, value, ARGUMENTS[name as keyof typeof ARGUMENTS]);
  for (const [name, value] of Object.entries(named.options ?? {})) {
    const shape = OPTIONS.get(name);
    if (shape && value !== undefined) check(name, value, shape);
  }
}
