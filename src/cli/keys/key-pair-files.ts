import { rmSync, statSync } from "node:fs";
import { toBytes } from "../../encoding/bytes.ts";
import { KaonError } from "../../errors.ts";
import type { ExportOptions, PrivateKeyset } from "../../keyset/private-keyset.ts";
import type { Output } from "../../node/io/output-file.ts";
import { ifPresent } from "../../node/io/system-errors.ts";
import type { Cli } from "../cli.ts";

/** Neither file gets its name until both are written. */
export async function writeTogether(files: readonly { output: Output; text: string }[]): Promise<void> {
  try {
    for (const { output, text } of files) await output.write(toBytes(text));
    for (const { output } of files) await output.commit();
  } finally {
    for (const { output } of files) output.discard();
  }
}

/** Writes `path` and `path.pub`, both or neither. Stdout, a pipe or a device gets the private keyset alone. */
export async function writeKeyPair(
  cli: Cli,
  keyset: PrivateKeyset,
  { output: path, force, json }: { output: string; force?: boolean; json?: boolean },
  options: ExportOptions,
): Promise<void> {
  const isStdout = /^(-|\/dev\/stdout|\/dev\/fd\/1)$/.test(path);
  if (isStdout && json)
    throw new KaonError("USAGE", "the key and --json cannot both go to stdout; name a file with -o");
  const privateFile = await cli.files.openOutput(path, { force, secret: true });
  const isStream =
    isStdout || /^\/dev\/(fd\/|stderr$)/.test(path) || ifPresent(() => statSync(path))?.isFile() === false;
  const publicFile = isStream ? undefined : await cli.files.openOutput(`${path}.pub`, { force });
  const text = await keyset.export(options);
  if (!publicFile) return writeTogether([{ output: privateFile, text }]);

  const commit = (): Promise<void> =>
    publicFile.commit().catch((error) => {
      // Without --force, the private file is sure to be the one just made.
      if (!force) rmSync(path, { force: true });
      throw error;
    });
  await writeTogether([
    { output: privateFile, text },
    { output: { ...publicFile, commit }, text: keyset.public.export() },
  ]);
  cli.terminal.success(`Wrote the private keyset to ${path}, and the public one to ${path}.pub`);
}
