import { printable } from "../../encoding/text.ts";
import type { PublicKeyset } from "../../keyset/public-keyset.ts";
import { writeFully } from "../../node/io/file-writer.ts";

/** What signatures of git objects are made for, so that none passes as a file's or the other way round. */
export const GIT_PURPOSE = "git";

/** Git reads GnuPG's status lines. Each is made printable, so that no name can start a line of its own. */
export function writeStatus(fd: number, lines: readonly string[]): void {
  writeFully(fd, Buffer.from(lines.map((line) => `[GNUPG:] ${printable(line)}\n`).join("")));
}

/** Git shows the first word as %GK and the rest as %GS. */
export function signerFields({ id, identity }: PublicKeyset): string {
  if (!identity) return `${id} ${id}`;
  return `${id} ${identity.name}${identity.email ? ` <${identity.email}>` : ""}`;
}
