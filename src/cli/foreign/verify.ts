import type { ByteReader } from "../../encoding/reader.ts";
import { KaonError } from "../../errors.ts";
import { recognise, refusalOf, verifyAttachedAs, verifyDetachedAs } from "../../formats/foreign.ts";
import type { ForeignFormat } from "../../formats/format.ts";
import { openInput } from "../../node/io/input-file.ts";
import { type Output, writeOutput } from "../../node/io/output-file.ts";
import { statsOf } from "../../node/io/system-errors.ts";
import type { NamedKey } from "../../node/keys/key-source.ts";
import type { Cli } from "../cli.ts";
import { trustOf } from "./keys.ts";
import { announceForeign, type ForeignFindings, foreignReport, refuseFlags } from "./reports.ts";

const SIGNATURE_ENDINGS = [".sig", ".asc", ".minisig"];

interface Job {
  input: ByteReader;
  format: ForeignFormat;
  from: readonly NamedKey[];
}

interface VerifyFlags {
  context?: string | undefined;
  threshold?: number | undefined;
}

function checkFlags(format: ForeignFormat, flags: VerifyFlags): void {
  refuseFlags(format, flags, { context: "context" });
  if ((flags.threshold ?? 1) > 1) {
    throw new KaonError(
      "WRONG_SIGNER",
      `${format} files have one signer at most, and you asked for ${flags.threshold}`,
    );
  }
}

function verdictOf(cli: Cli, findings: ForeignFindings) {
  return { report: foreignReport(cli, findings, false), announce: () => announceForeign(cli, findings) };
}

export async function checkForeignMessage(cli: Cli, job: Job & { output: Output | undefined }, flags: VerifyFlags) {
  const { input, format, output, from } = job;
  checkFlags(format, flags);
  const opened = await verifyAttachedAs(input, format, { ...trustOf(cli, from), refuseOtherText: !output });
  if (output) await writeOutput(output, opened.data);
  return verdictOf(cli, opened);
}

export async function checkForeignSignature(cli: Cli, job: Job & { signature: Uint8Array }, flags: VerifyFlags) {
  const { input, format, signature, from } = job;
  checkFlags(format, flags);
  return verdictOf(cli, { format, signature: await verifyDetachedAs(input, signature, format, trustOf(cli, from)) });
}

async function isForeignSignature(path: string): Promise<boolean> {
  if (!statsOf(path)?.isFile()) return false;
  const { reader } = await openInput(path);
  return (await recognise(reader).finally(() => reader.close()))?.type === "signature";
}

/** Where FILE.ksig is missing: another tool's signature beside it. If the file itself is one, it says so. */
export async function findForeignSignature(path: string, data: ByteReader): Promise<string | undefined> {
  for (const ending of SIGNATURE_ENDINGS) if (await isForeignSignature(path + ending)) return path + ending;
  const found = await recognise(data);
  if (found) throw await refusalOf(data, found, "data with a signature beside it");
  return undefined;
}
