import type { ByteReader } from "../../encoding/reader.ts";
import { KaonError } from "../../errors.ts";
import type { ForeignFormat } from "../../formats/format.ts";
import { type Output, writeOutput } from "../../node/io/output-file.ts";
import type { NamedKey } from "../../node/keys/key-source.ts";
import type { Cli } from "../cli.ts";
import { foreignOpener } from "./keys.ts";
import { announceForeign, foreignReport, refuseFlags } from "./reports.ts";

interface Job {
  input: ByteReader;
  format: ForeignFormat;
  /** Absent with --restore. */
  output: Output | undefined;
  keys: readonly NamedKey[];
  from: readonly NamedKey[];
}

interface DecryptFlags {
  context?: string | undefined;
  range?: string | undefined;
  "allow-unverified"?: boolean | undefined;
}

export async function decryptForeignFile(cli: Cli, job: Job, flags: DecryptFlags): Promise<void> {
  const { input, format, output } = job;
  refuseFlags(format, flags, { context: "context", range: "ranges that kaon can read" });
  if (!output) throw new KaonError("USAGE", `kaon reads no file name from ${format} files; choose one with -o`);
  const open = foreignOpener(cli, { ...job, allowUnverified: flags["allow-unverified"] });
  const opened = await open(input, format, { provisional: output.isAtomic });
  await writeOutput(output, opened.data);
  announceForeign(cli, opened);
  if (!opened.signature) cli.terminal.note(`Opened this ${format} file, which does not show who sent it.`);
  cli.report = foreignReport(cli, opened, true);
}
