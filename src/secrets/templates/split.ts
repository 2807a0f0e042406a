import { decodeBase64, toBase64 } from "../../encoding/base64.ts";
import { utf8 } from "../../encoding/bytes.ts";
import { withoutFence } from "../../encoding/text.ts";
import { hasCode, KaonError } from "../../errors.ts";
import { listNames } from "../names.ts";
import { asText, Entries, faultAt, type PlainValues, syntaxFault } from "../plain/entries.ts";
import { type PlainFormat, readPlain, readTree } from "../plain/formats.ts";
import { checkTextIsClear, checkValuesAreClear } from "../plain/still-encrypted.ts";
import { dataLeaves, isFlat, type Leaf, nameOf, type Path, type Scalar, writtenLeaves } from "../plain/tree.ts";
import { readBinary } from "../plain/yaml.ts";
import { applyEdits, type Form, readReference, replacing, Template, writeReference } from "./template.ts";

export interface SplitOptions {
  /** Takes only the leaves in whose names this is found. */
  match?: RegExp | undefined;
  /** Goes before every name, with a dot. */
  prefix?: string | undefined;
  withTemplate?: boolean | undefined;
  /** For what another tool has decrypted: whether it had kept the leaf that is written at this path secret. */
  wasSecret?: ((path: Path, scalar: Scalar) => boolean) | undefined;
  onWarning?: ((warning: string) => void) | undefined;
}

export interface Split {
  values: PlainValues;
  /** The file, with references in the place of the values. */
  template?: string;
  /** The values that are references to their own names, as when a template is taken for a plain file. */
  selfReferences?: string[];
}

/** kubectl keeps a copy of the whole Secret there. */
const LAST_APPLIED = nameOf(["metadata", "annotations", "kubectl.kubernetes.io/last-applied-configuration"]);
/** A shorter value may well appear by chance. */
const MIN_TELLING_LENGTH = 8;
const MAX_SEARCHES = 1000;

/** For a leaf of a Kubernetes Secret, its path within that. A Secret is a document, or an item of a List. */
function pathsInSecrets(leaves: readonly Leaf[]): (path: Path) => Path | undefined {
  const owners = (key: string, text: string): string[] =>
    leaves.flatMap(({ path, scalar }) =>
      path.at(-1) === key && scalar.text === text ? nameOf(path.slice(0, -1)) : [],
    );
  const ofCore = new Set(owners("apiVersion", "v1"));
  const secrets = new Set(owners("kind", "Secret").filter((name) => ofCore.has(name)));
  return (path) => {
    const depth = secrets.size === 0 ? -1 : path.findIndex((_, i) => secrets.has(nameOf(path.slice(0, i))));
    return depth < 0 ? undefined : path.slice(depth);
  };
}

const isSecretPart = (path: Path | undefined): boolean =>
  path !== undefined && (path[0] === "data" || path[0] === "stringData" || nameOf(path) === LAST_APPLIED);

/** The value to store, and the form that gives the scalar back. */
function storedAs({ text, type, line }: Scalar, isBase64: boolean): [value: Uint8Array | string, form: Form] {
  if (type === "binary") return [readBinary(text, line), "base64"];
  if (type !== "text" && type !== "null") return [text, type];
  const bytes = isBase64 ? decodeBase64(text) : undefined;
  return bytes && toBase64(bytes) === text ? [bytes, "base64"] : [text, "text"];
}

/** The plain file may be deleted next, so a template is tried before it is handed out. */
async function checkComesBack(written: readonly Leaf[], { values, template = "" }: Split, format: PlainFormat) {
  const quoting = format === "dotenv" ? "env" : format;
  const rendered = (await Template.parse(template, format)).render(values, { format: quoting });
  const again = writtenLeaves(await readTree(rendered, format));
  const factsOf = ({ path, scalar: { type, text } }: Leaf): string =>
    JSON.stringify([path, type, type === "binary" ? text.replace(/\s/g, "") : text]);
  const lost = written.find((leaf, i) => !again[i] || factsOf(again[i]) !== factsOf(leaf));
  if (!lost && again.length === written.length) return;
  throw faultAt(lost?.scalar.line ?? 1, "a template would not give this value back; put it in double quotes");
}

/** The leaves that are left, and look as if they should not be. */
function doubtsAbout(left: readonly Leaf[], inSecret: (path: Path) => Path | undefined, match: RegExp | undefined) {
  const isMatchingName = ({ path, scalar }: Leaf) => path.at(-1) === "name" && match?.test(scalar.text);
  const variables = new Set(left.filter(isMatchingName).map(({ path }) => nameOf([...path.slice(0, -1), "value"])));
  return {
    "not stored, though in a Kubernetes Secret": left.filter(({ path }) => isSecretPart(inSecret(path))),
    "not stored, though the name beside it matches": left.filter(({ path }) => variables.has(nameOf(path))),
  };
}

/** Takes the values out of a YAML, JSON or dotenv file, and names each by its path. */
export async function splitFile(pasted: string, format: PlainFormat, options: SplitOptions = {}): Promise<Split> {
  const { match, prefix, withTemplate, wasSecret, onWarning } = options;
  const source = withoutFence(pasted);
  const isWhole = !match && prefix === undefined && !withTemplate && !wasSecret;
  const tree = await readTree(source, format).catch((error) => {
    if (hasCode(error, "MALFORMED")) checkTextIsClear(source);
    throw error;
  });
  const isVerbatim = isFlat(tree);
  const isEnv = format === "env" || format === "dotenv";
  if ("text" in tree) throw syntaxFault(source, tree.line, "expected NAME: VALUE, with a space after the colon");
  if (isVerbatim && isWhole && !("hasEmptySiblings" in tree))
    return { values: await readPlain(source, format, onWarning) };
  if (isEnv && !wasSecret) await readPlain(source, format, onWarning);

  const nameAt = (path: Path): string => {
    const name = isVerbatim ? String(path[0]) : nameOf(path);
    return prefix === undefined ? name : `${prefix}${typeof path[0] === "number" ? "" : "."}${name}`;
  };
  const warn = (leaves: readonly Leaf[], warning: string): void => {
    if (leaves.length > 0) onWarning?.(`${listNames(leaves.map(({ path }) => nameAt(path)))}: ${warning}`);
  };
  const [data, written] = [dataLeaves(tree), writtenLeaves(tree)];
  // A merge can hide a scalar from programs, but not from whoever reads the template.
  const homes = new Map(
    [...written, ...data.filter(({ isBorrowed }) => !isBorrowed)].map((leaf) => [leaf.scalar, leaf]),
  );
  const inSecret = pathsInSecrets(data);
  const hidden = new Set(written.flatMap(({ path, scalar }) => (wasSecret?.(path, scalar) ? scalar : [])));

  function isWanted({ path, scalar }: Leaf): boolean {
    if (hidden.has(scalar)) return true;
    if (match) return match.test(nameOf(path)) || match.test(path.join("."));
    if (!withTemplate) return true;
    const part = inSecret(path);
    return !wasSecret && (!part || isSecretPart(part.filter((step) => step !== "<<")));
  }
  const wanted = [...data, ...(withTemplate ? homes.values() : [])].filter(isWanted);
  const scalars = new Set(wanted.map(({ scalar }) => scalar));
  const base64 = new Set(data.flatMap(({ path, scalar }) => (inSecret(path)?.[0] === "data" ? scalar : [])));
  const chosen = withTemplate ? [...homes.values()].filter(({ scalar }) => scalars.has(scalar)) : wanted;

  const entries = new Entries();
  const edits = new Map<Scalar, string>();
  for (const { path, scalar } of chosen) {
    // Where YAML leaves nothing of a password, it would stay in the template.
    if (scalar.doubt && scalar.type === "null") throw faultAt(scalar.line, scalar.doubt);
    if (scalar.doubt && !wasSecret && !withTemplate) onWarning?.(`line ${scalar.line}: ${scalar.doubt}`);
    if (scalar.type === "null") continue;
    const [value, form] = storedAs(scalar, base64.has(scalar));
    entries.add(nameAt(path), value, scalar.line);
    edits.set(scalar, writeReference({ name: nameAt(path), form }, scalar, format));
  }
  const { values } = entries;
  if (!wasSecret) {
    const macs = data.filter(({ path }) => path.at(-2) === "sops" && path.at(-1) === "mac");
    checkValuesAreClear(new Map([...values, ...macs.map(({ scalar }) => ["sops.mac", utf8(scalar.text)] as const)]));
  }
  if (match && values.size === 0) {
    throw new KaonError("USAGE", "no value has a path that matches; correct the pattern", {
      reason: "nothing_matches",
    });
  }
  const selfReferences = chosen.flatMap(({ path, scalar }) =>
    readReference(scalar.text)?.name === nameAt(path) ? nameAt(path) : [],
  );
  const left = [...homes.values()].filter(({ scalar }) => !scalars.has(scalar) && scalar.text !== "");
  for (const [doubt, leaves] of Object.entries(doubtsAbout(left, inSecret, match))) warn(leaves, doubt);
  if (!withTemplate) {
    warn(
      chosen.filter(({ scalar }) => scalar.type === "null"),
      "null, so not stored",
    );
    return { values, selfReferences };
  }

  for (const { scalar } of left.filter(({ scalar }) => readReference(scalar.text))) {
    edits.set(scalar, writeReference({ name: scalar.text, form: "literal" }, scalar, format));
  }
  const template = applyEdits(
    source,
    [...edits].map(([scalar, text]) => replacing(scalar, text)),
  );
  await checkComesBack(written, { values, template }, format);
  const telling = chosen.filter(({ scalar }) => scalar.type === "text" && scalar.text.length >= MIN_TELLING_LENGTH);
  const textsOf = ({ path, scalar }: Leaf) => [scalar.text, asText(values.get(nameAt(path)) as Uint8Array) ?? "\0"];
  const isInTemplate = (text: string) => text.length >= MIN_TELLING_LENGTH && template.includes(text);
  warn(
    telling.slice(0, MAX_SEARCHES).filter((leaf) => textsOf(leaf).some(isInTemplate)),
    "the same text is still somewhere in the template; look before you commit it",
  );
  return { values, template, selfReferences };
}
