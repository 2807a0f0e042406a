import { toBase64 } from "../../encoding/base64.ts";
import { KaonError } from "../../errors.ts";
import { listNames } from "../names.ts";
import { asText, doubleQuoted, type PlainValues } from "../plain/entries.ts";
import { quotedForAll, quotedForDotenv, quotedForShell } from "../plain/env.ts";
import { type PlainFormat, readTree } from "../plain/formats.ts";
import { type Scalar, writtenLeaves } from "../plain/tree.ts";
import { PLAIN_TYPES } from "../plain/yaml-tree.ts";

/** How a value is put in. A "literal" refers to no value: its `name` is the text. */
export type Form = "text" | "number" | "boolean" | "date" | "base64" | "literal";

export interface Reference {
  name: string;
  form: Form;
}

/** Text to put in the place of another. */
export interface Edit {
  start: number;
  end: number;
  text: string;
}

const WITH_FORM = /^kaon:(.+)\|(text|number|boolean|date|base64|literal)$/;
const WITHOUT_FORM = /^kaon:(\S.*)$/;
const JSON_TYPES = { number: /^-?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?$/, boolean: /^(true|false)$/, date: undefined };

export function readReference(text: string): Reference | undefined {
  const [, name, form = "text"] = WITH_FORM.exec(text) ?? WITHOUT_FORM.exec(text) ?? [];
  return name === undefined ? undefined : { name, form: form as Form };
}

/** A reference as a scalar of the format. */
export function writeReference({ name, form }: Reference, { needsQuotes }: Scalar, format: PlainFormat): string {
  const isShort = form === "text" && readReference(`kaon:${name}`)?.name === name;
  const text = isShort ? `kaon:${name}` : `kaon:${name}|${form}`;
  if (format === "json") return doubleQuoted(text);
  if (format === "yaml") return !needsQuotes && /^kaon:[\w./|\\[\]@+<-]+$/.test(text) ? text : doubleQuoted(text);
  return !needsQuotes && /^[\w.:/-]+$/.test(text) ? text : (quotedForAll(text) ?? quotedForShell(text));
}

export const replacing = ({ start, end, trailer = "" }: Scalar, text: string): Edit => ({
  start,
  end,
  text: text + trailer,
});

export function applyEdits(source: string, edits: readonly Edit[]): string {
  const sorted = edits.toSorted((a, b) => a.start - b.start);
  const parts = sorted.map(({ start, text }, i) => source.slice(sorted[i - 1]?.end ?? 0, start) + text);
  return parts.join("") + source.slice(sorted.at(-1)?.end ?? 0);
}

/** dotenv allows spaces around the `=`. A shell would take the value after one for a command, or for a variable to export. */
function joinedToName(source: string, { start, end, text }: Edit): Edit {
  let nameEnd = source.lastIndexOf("=", start - 1);
  while (/\s/.test(source.charAt(nameEnd - 1))) nameEnd--;
  return { start: nameEnd, end, text: `=${text}` };
}

function unfit({ name }: Reference, { line }: Scalar, fault: string): KaonError {
  const facts = { reason: "unfit_reference", details: { name, line } } as const;
  return new KaonError("USAGE", `line ${line}: ${listNames([name])} ${fault}`, facts);
}

/** A YAML, JSON or dotenv file in which whole scalars refer to values, as `kaon:NAME` or `kaon:NAME|FORM`. */
export class Template {
  readonly #source: string;
  readonly #format: PlainFormat;
  readonly #references: [Reference, Scalar][];

  private constructor(source: string, format: PlainFormat, references: [Reference, Scalar][]) {
    this.#source = source;
    this.#format = format;
    this.#references = references;
  }

  static async parse(source: string, format: PlainFormat): Promise<Template> {
    const references: [Reference, Scalar][] = [];
    for (const { scalar } of writtenLeaves(await readTree(source, format))) {
      const reference = readReference(scalar.text);
      if (reference) references.push([reference, scalar]);
    }
    return new Template(source, format, references);
  }

  /** Of the values that it needs, each once. */
  get names(): string[] {
    return [...new Set(this.#references.flatMap(([{ name, form }]) => (form === "literal" ? [] : name)))];
  }

  /**
   * The file with its values, which must include all of `names`. `onOneReader` gets each name that a shell, dotenv and
   * Node would not all read alike. `format` may turn the quoting of dotenv into that of a shell.
   */
  render(values: PlainValues, { format = this.#format, onOneReader = (_name: string): void => {} } = {}): string {
    function scalarFor(reference: Reference, scalar: Scalar): string {
      const { name, form } = reference;
      const refuse = (fault: string): never => {
        throw unfit(reference, scalar, fault);
      };
      const read = (bytes = values.get(name) ?? refuse("has no value; set it")): string =>
        form === "base64" ? toBase64(bytes) : (asText(bytes) ?? refuse("is not text; end its reference in |base64"));
      const text = form === "literal" ? name : read();

      // Only these go without quotes, and nothing that their patterns allow has a meaning to the format.
      if (form === "number" || form === "boolean" || form === "date") {
        if (!(format === "json" ? JSON_TYPES : PLAIN_TYPES)[form]?.test(text)) {
          refuse(`is not a ${form}${format === "json" ? " in JSON" : ""}; set it to one, or take |${form} off`);
        }
        if (format === "yaml" || format === "json") return text;
      }
      if (format === "yaml" || format === "json") return doubleQuoted(text);

      if (text.includes("\0")) refuse("holds a NUL byte, which no variable can; end its reference in |base64");
      const quoted = quotedForAll(text);
      if (quoted !== undefined) return quoted;
      onOneReader(name);
      if (format === "env") return quotedForShell(text);
      const forDotenv = /["\\]/.test(text) ? quotedForDotenv(text) : `"${text.replaceAll("\r", "\\r")}"`;
      return (
        forDotenv ?? refuse("fits in none of dotenv's quotes; end its reference in |base64, or use the env format")
      );
    }
    const edits = this.#references.map(([reference, scalar]) => replacing(scalar, scalarFor(reference, scalar)));
    const isEnv = format === "env" || format === "dotenv";
    return applyEdits(this.#source, isEnv ? edits.map((edit) => joinedToName(this.#source, edit)) : edits);
  }
}
