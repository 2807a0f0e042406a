import { unfitValues } from "../names.ts";
import {
  asText,
  doubleQuoted,
  Entries,
  faultAt,
  MAX_ENTRIES,
  type PlainValues,
  pathDoubt,
  Scanner,
  syntaxFault,
  tooManyEntries,
} from "./entries.ts";
import { checkDepth, type Entry, type Scalar, type Tree } from "./tree.ts";

// JSON.parse would round long numbers, drop repeated names in silence, and quote a secret in its errors.

const WORDS = [
  ["boolean", /true|false/y],
  ["null", /null/y],
  ["number", /-?\d+(\.\d+)?([eE][+-]?\d+)?/y],
] as const;

function readString(scanner: Scanner): Scalar | undefined {
  const { line, offset: start } = scanner;
  if (!scanner.take(/"/y)) return undefined;
  const written = scanner.takeDoubleQuoted();
  const doubt = pathDoubt(written ?? "");
  try {
    const place = { line, start, end: scanner.offset };
    if (written !== undefined) return { text: JSON.parse(`"${written}"`), type: "text", doubt, ...place };
  } catch {
    // Reported below.
  }
  throw faultAt(line, doubt ?? "the string is not closed, or has a bad escape or a line break; correct it");
}

function readWord(scanner: Scanner): Scalar {
  const { line, offset: start } = scanner;
  for (const [type, pattern] of WORDS) {
    const text = scanner.take(pattern)?.[0];
    if (text) return { text, type, line, start, end: scanner.offset };
  }
  throw syntaxFault(scanner.text, line, "expected a value in double quotes");
}

/** Reads JSON, with comments and a last comma as editors allow. Numbers keep their spelling. */
export function readJsonTree(text: string): Tree {
  const scanner = new Scanner(text);
  let count = 0;
  const skip = (): void => {
    while (scanner.take(/\s+|\/\/[^\r\n]*|\/\*[\s\S]*?\*\//y));
  };
  function expect(pattern: RegExp, what: string): void {
    skip();
    if (!scanner.take(pattern)) throw syntaxFault(text, scanner.line, `expected ${what}`);
    skip();
  }

  function readObject(depth: number): Tree {
    const entries: Entry[] = [];
    for (skip(); !scanner.take(/\}/y); expect(/,|(?=\})/y, "a comma or }")) {
      const { line } = scanner;
      const name = readString(scanner);
      if (!name) throw syntaxFault(text, line, "expected a name in double quotes, or }");
      expect(/:/y, "a colon after the name");
      entries.push({ key: name.text, value: readValue(depth), line });
    }
    return { entries };
  }

  function readValue(depth: number): Tree {
    checkDepth(depth);
    if (++count > 4 * MAX_ENTRIES) throw tooManyEntries();
    if (scanner.take(/\{/y)) return readObject(depth + 1);
    if (!scanner.take(/\[/y)) return readString(scanner) ?? readWord(scanner);
    const items: Tree[] = [];
    for (skip(); !scanner.take(/\]/y); expect(/,|(?=\])/y, "a comma or ]")) items.push(readValue(depth + 1));
    return { items };
  }

  expect(/(?=[[{])/y, "one JSON object of names and values");
  const tree = readValue(0);
  expect(/$/y, "nothing after the object");
  return tree;
}

/** Reads one flat object. */
export function readJson(text: string): PlainValues {
  const tree = readJsonTree(text);
  if (!("entries" in tree)) throw faultAt(1, "expected one JSON object of names and values");
  const entries = new Entries();
  for (const { key, value, line } of tree.entries) {
    if (!("text" in value)) throw faultAt(line, "a value cannot be a list or an object; make it a string");
    if (value.type === "null") throw faultAt(line, 'null could mean empty or absent; write "", or remove the entry');
    if (value.doubt) throw faultAt(value.line, value.doubt);
    entries.add(key, value.text, line);
  }
  return entries.values;
}

export function writeJson(values: PlainValues): string {
  const lines = [...values].map(([name, value]) => {
    const text = asText(value);
    if (text !== undefined) return `  ${doubleQuoted(name)}: ${doubleQuoted(text)}`;
    throw unfitValues([name], "is binary, which JSON cannot hold", "yaml");
  });
  return lines.length > 0 ? `{\n${lines.join(",\n")}\n}\n` : "{}\n";
}
