import { unfitValues } from "../names.ts";
import {
  asText,
  checkNotPath,
  doubleQuoted,
  Entries,
  faultAt,
  type PlainValues,
  Scanner,
  syntaxFault,
} from "./entries.ts";

// JSON.parse would round long numbers, drop repeated names in silence, and quote a secret in its errors.

function readString(scanner: Scanner): string | undefined {
  if (!scanner.take(/"/y)) return undefined;
  const { line } = scanner;
  const text = scanner.takeDoubleQuoted();
  checkNotPath(text ?? "", line);
  try {
    if (text !== undefined) return JSON.parse(`"${text}"`);
  } catch {
    // Reported below.
  }
  throw faultAt(line, "the string is not closed, or has a bad escape or a line break; correct it");
}

function readValue(scanner: Scanner): string {
  const value = readString(scanner) ?? scanner.take(/true|false|-?\d+(\.\d+)?([eE][+-]?\d+)?/y)?.[0];
  if (value !== undefined) return value;
  if (scanner.take(/null/y))
    throw faultAt(scanner.line, 'null could mean empty or absent; write "", or remove the entry');
  if (scanner.take(/[[{]/y)) throw faultAt(scanner.line, "a value cannot be a list or an object; make it a string");
  throw syntaxFault(scanner.text, scanner.line, "expected a value in double quotes");
}

/** Reads one flat object, with comments and a last comma as editors allow. Numbers keep their spelling. */
export function readJson(text: string): PlainValues {
  const entries = new Entries();
  const scanner = new Scanner(text);
  const skip = (): void => {
    while (scanner.take(/\s+|\/\/[^\r\n]*|\/\*[\s\S]*?\*\//y));
  };
  function expect(pattern: RegExp, what: string): void {
    skip();
    if (!scanner.take(pattern)) throw syntaxFault(text, scanner.line, `expected ${what}`);
    skip();
  }
  expect(/\{/y, "one JSON object of names and values");
  while (!scanner.take(/\}/y)) {
    const { line } = scanner;
    const name = readString(scanner);
    if (name === undefined) throw syntaxFault(text, line, "expected a name in double quotes, or }");
    expect(/:/y, "a colon after the name");
    entries.add(name, readValue(scanner), line);
    expect(/,|(?=\})/y, "a comma or }");
  }
  expect(/$/y, "nothing after the object");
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
