import type { Document, Scalar as YamlScalar } from "yaml";
import { KaonError } from "../../errors.ts";
import { faultAt, MAX_ENTRIES, pathDoubt, syntaxFault, tooManyEntries } from "./entries.ts";
import { checkDepth, type Entry, type Scalar, type ScalarType, type Tree } from "./tree.ts";

const CORE_TAG = "tag:yaml.org,2002:";

/** What any reader of YAML 1.1 or 1.2 may take for other than text, when it has no quotes. */
export const PLAIN_TYPES = {
  null: /^(~|null|Null|NULL|)$/,
  boolean: /^([yYnN]|[Yy]es|YES|[Nn]o|NO|[Tt]rue|TRUE|[Ff]alse|FALSE|[Oo]n|ON|[Oo]ff|OFF)$/,
  number:
    /^[-+]?(0[xX][\da-fA-F_]+|0[oO][0-7_]+|0[bB][01_]+|(\d[\d_]*(:[0-5]?\d){0,9}(\.[\d_]*)?|\.\d[\d_]*)([eE][-+]?\d+)?|\.(inf|Inf|INF|nan|NaN|NAN))$/,
  date: /^\d{4}-\d\d?-\d\d?(([Tt]| +)\d\d?:\d\d?:\d\d?(\.\d*)?( *(Z|[-+]\d\d?(:\d\d)?))?)?$/,
};

const ADVICE: Record<string, string> = {
  TAB_AS_INDENT: "it is indented with a tab; use spaces",
  MULTIPLE_DOCS: "a second YAML document starts here; keep only one",
  MISSING_CHAR: "a quote or a bracket is not closed; close it",
  BAD_DQ_ESCAPE: "a backslash in double quotes starts an escape; use single quotes",
};

/** The parser's own message may quote a secret. */
export function checkParsed({ errors: [error] }: Document, source: string, lineAt: (offset: number) => number): void {
  if (!error) return;
  const advice = ADVICE[error.code] ?? "this is not valid YAML; write NAME: VALUE, with the value in quotes";
  throw syntaxFault(source, lineAt(error.pos[0]), advice);
}

function typeOf({ tag, type }: YamlScalar, text: string): ScalarType {
  if (tag === `${CORE_TAG}binary`) return "binary";
  if (tag === `${CORE_TAG}null`) return "null";
  if (type !== "PLAIN" || (text !== "" && (tag === "!" || tag === `${CORE_TAG}str`))) return "text";
  return (Object.entries(PLAIN_TYPES).find(([, pattern]) => pattern.test(text))?.[0] ?? "text") as ScalarType;
}

/** A password that was typed without quotes, and of which YAML drops a part or all. */
function doubtAbout(node: YamlScalar, source: string, aliased: ReadonlySet<string>): string | undefined {
  const [start = 0, end = 0] = node.range ?? [];
  if (node.type === "QUOTE_DOUBLE") return pathDoubt(source.slice(start + 1, end));
  const next = "put the value in quotes";
  if (node.tag && !node.tag.startsWith(CORE_TAG)) return `YAML takes a leading ! for a tag; ${next}`;
  if (start < end) return undefined;
  if (node.anchor && !aliased.has(node.anchor)) return `YAML takes a leading & for an anchor; ${next}`;
  return /^ *#[^\s#]/.test(source.slice(end, end + 80)) ? `YAML takes a leading # for a comment; ${next}` : undefined;
}

/** A block's range takes in the comment after its `|`, and the line ends up to what follows. */
function blockTrailer(block: string): string {
  const comment = /^\S+([^\r\n]*)/.exec(block)?.[1]?.trimEnd() ?? "";
  const ending = block.slice(block.trimEnd().length).replace(/[^\r\n]/g, "");
  return comment + ending;
}

export interface Comment {
  text: string;
  start: number;
}

/** Reads any number of documents. Several are a list, in which the empty ones have no place. */
export async function readYamlTree(text: string): Promise<{ tree: Tree; comments: Comment[] }> {
  const { CST, isAlias, isMap, isScalar, isSeq, Lexer, LineCounter, parseAllDocuments } = await import("yaml");
  const source = text.replace(/\r(?!\n)/g, "\n");
  const lineCounter = new LineCounter();
  const lineAt = (offset: number): number => lineCounter.linePos(offset).line;

  // The parser takes up to a kilobyte for each token, so they are counted first.
  const comments: Comment[] = [];
  const aliased = new Set<string>();
  const marks: string[] = [CST.DOCUMENT, CST.FLOW_END, CST.SCALAR];
  let [count, offset, isContent] = [0, 0, false];
  for (const token of new Lexer().lex(source)) {
    if (++count > 8 * MAX_ENTRIES) throw tooManyEntries();
    if (!isContent && token.startsWith("#")) comments.push({ text: token, start: offset });
    if (!isContent && token.startsWith("*")) aliased.add(token.slice(1));
    if (isContent || !marks.includes(token)) offset += token.length;
    isContent = !isContent && token === CST.SCALAR;
  }

  const anchors = new Map<string, Tree>();
  function anchored<T extends Tree>({ anchor }: { anchor?: string }, tree: T): T {
    if (anchor) anchors.set(anchor, tree);
    return tree;
  }

  function scalarOf(node: YamlScalar, isInFlow: boolean): Scalar {
    const [start = 0, end = 0] = node.range ?? [];
    const text = node.source ?? "";
    const trailer = node.type?.startsWith("BLOCK") ? blockTrailer(source.slice(start, end)) : "";
    const place = { line: lineAt(start), start, end, trailer, needsQuotes: isInFlow };
    return { text, type: typeOf(node, text), doubt: doubtAbout(node, source, aliased), ...place };
  }

  function entryOf(key: unknown, value: unknown, depth: number, isInFlow: boolean): Entry {
    const line = lineAt((key as YamlScalar | null)?.range?.[0] ?? 0);
    const written = convert(key, depth, isInFlow);
    const name = "alias" in written ? written.alias : written;
    if (!("text" in name))
      throw faultAt(line, "a key is a list or a map; if it is text, as {{ … }} is, put it in quotes");
    const tree = convert(value, depth, isInFlow);
    const isMerge = isScalar(key) && key.type === "PLAIN" && name.text === "<<" && !("text" in tree);
    return { key: name.text, value: tree, line, isMerge };
  }

  function convert(node: unknown, depth: number, isInFlow: boolean): Tree {
    checkDepth(depth);
    if (isScalar(node)) return anchored(node, scalarOf(node, isInFlow));
    if (isAlias(node)) {
      const alias = anchors.get(node.source);
      if (alias) return { alias };
      throw faultAt(lineAt(node.range?.[0] ?? 0), "YAML takes a leading * for an alias; put the value in quotes");
    }
    if (isSeq(node)) {
      const list = anchored(node, { items: [] as Tree[] });
      for (const item of node.items) list.items.push(convert(item, depth + 1, node.flow === true));
      return list;
    }
    if (!isMap(node)) return { text: "", type: "null", line: 0, start: 0, end: 0 };
    const map = anchored(node, { entries: [] as Entry[] });
    for (const { key, value } of node.items) map.entries.push(entryOf(key, value, depth + 1, node.flow === true));
    return map;
  }

  const options = { schema: "failsafe", uniqueKeys: false, prettyErrors: false, resolveKnownTags: false, lineCounter };
  let documents: Document[];
  try {
    documents = parseAllDocuments(source, options);
  } catch {
    throw new KaonError("LIMIT", "the YAML is nested too deeply");
  }
  const items = documents.flatMap((document) => {
    checkParsed(document, source, lineAt);
    anchors.clear();
    const tree = convert(document.contents, 0, false);
    return "text" in tree && tree.start === tree.end ? [] : [tree];
  });
  const [only = { entries: [] }] = items;
  if (items.length > 1) return { tree: { items }, comments };
  return { tree: documents.length > 1 && "entries" in only ? { ...only, hasEmptySiblings: true } : only, comments };
}
