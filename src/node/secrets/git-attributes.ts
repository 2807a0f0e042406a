import { lstatSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { splitLines } from "../../encoding/text.ts";
import { KaonError } from "../../errors.ts";
import { attempt, ifPresent } from "../io/system-errors.ts";
import { updateFile } from "../io/update-file.ts";

/** Git ignores a larger one. */
const MAX_ATTRIBUTES_SIZE = 100 * 2 ** 20;

/** A pattern that matches this one name, in this one folder. */
function patternFor(name: string): string {
  const glob = name.replace(/[*?[\\]/g, "\\$&");
  // biome-ignore lint/suspicious/noControlCharactersInRegex: git wants them in octal
  const escaped = glob.replace(/["\\\0-\x1f]/g, (unit) => `\\${unit.charCodeAt(0).toString(8).padStart(3, "0")}`);
  return /^[\w.@+-]+$/.test(name) ? `/${name}` : `"/${escaped}"`;
}

/** Gives `path` an attribute, such as `merge=union`. Resolves to the file written, if one had to be. */
export async function addAttribute(path: string, attribute: string): Promise<string | undefined> {
  const attributes = join(dirname(path), ".gitattributes");
  const line = `${patternFor(basename(path))} ${attribute}`;
  const stats = await attempt(`write ${attributes}`, () => ifPresent(() => lstatSync(attributes)));
  // Git does not follow a link here, and a cloned one could point anywhere.
  if (stats && !stats.isFile())
    throw new KaonError("IO", `${attributes} is not a regular file; add \`${line}\` yourself`);
  const isWritten = await updateFile(attributes, { limit: MAX_ATTRIBUTES_SIZE }, (old = new Uint8Array()) => {
    const text = Buffer.from(old).toString();
    if (splitLines(text).includes(line)) return old;
    const lineEnd = text.includes("\r\n") ? "\r\n" : "\n";
    return Buffer.concat([old, Buffer.from((text === "" || text.endsWith("\n") ? "" : lineEnd) + line + lineEnd)]);
  });
  return isWritten ? attributes : undefined;
}
