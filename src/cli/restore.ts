import { printable, quoted } from "../encoding/text.ts";
import { KaonError } from "../errors.ts";
import { misleadsWindows } from "../folder/entry.ts";
import type { MessageInfo } from "../message/admit.ts";
import { IS_WINDOWS } from "../node/io/devices.ts";

/** What file systems and Date can all hold. */
const LATEST_TIME = 2 ** 33;

/** Where `--restore` writes. The sender chose the name, so only its last component counts, and only a plain one. */
export function restoreTarget({ filename, mtime }: Pick<MessageInfo, "filename" | "mtime">): {
  path: string;
  mtime?: number;
} {
  if (filename === null) throw new KaonError("USAGE", "the message stores no file name; choose one with -o");
  const name = filename.split(/[\\/]/).at(-1) ?? "";
  const special = IS_WINDOWS && misleadsWindows(name);
  if (["", ".", ".."].includes(name) || name !== printable(name) || special) {
    throw new KaonError("USAGE", `the stored file name ${quoted(filename)} is not safe to use; choose one with -o`);
  }
  return { path: `./${name}`, mtime: mtime !== null && Math.abs(mtime) < LATEST_TIME ? mtime : undefined };
}
