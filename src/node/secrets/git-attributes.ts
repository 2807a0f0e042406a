import { lstatSync, readFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { splitLines } from "../../encoding/text.ts";
import { KaonError } from "../../errors.ts";
import { withLock } from "../io/lock.ts";
import { writeFileAtomically } from "../io/output-file.ts";
import { attempt, ifPresent } from "../io/system-errors.ts";

/** A pattern that matches this one name, in this one folder. */
function patternFor(name: string): string {
  const glob = name.replace(/[*?[\\]/g, "\\$&");
  // biome-ignore lint/suspicious/noControlCharactersInRegex: git wants them in octal
  const escaped = glob.replace(/["\\\0-\x1f]/g, (unit) => `\\${unit.charCodeAt(0).toString(8).padStart(3, "0")}`);
  return /^[\w.@+-]+$/.test(name) ? `/${name}` : `"/${escaped}"`;
}

/** Has git keep both sides' lines of `path` instead of stopping. Resolves to the file written, if one had to be. */
export function useUnionMerge(path: string): Promise<string | undefined> {
  const attributes = join(dirname(path), ".gitattributes");
  const line = `${patternFor(basename(path))} merge=union`;
  return withLock(attributes, () =>
    attempt(`write ${attributes}`, async () => {
      const stats = ifPresent(() => lstatSync(attributes));
      // Git does not follow a link here, and a cloned one could point anywhere.
      if (stats && !stats.isFile())
        throw new KaonError("IO", `${attributes} is not a regular file; add \`${line}\` yourself`);
      const old = stats ? readFileSync(attributes) : Buffer.alloc(0);
      const text = old.toString();
      if (splitLines(text).includes(line)) return undefined;
      const lineEnd = text.includes("\r\n") ? "\r\n" : "\n";
      const added = (text === "" || text.endsWith("\n") ? "" : lineEnd) + line + lineEnd;
      await writeFileAtomically(attributes, Buffer.concat([old, Buffer.from(added)]), { force: true });
      return attributes;
    }),
  );
}
