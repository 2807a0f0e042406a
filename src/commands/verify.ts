import { existsSync } from "node:fs";
import type { Cli } from "../cli/cli.ts";
import { defineCommand, Flags, type Invocation } from "../cli/command.ts";
import { isStandardStream } from "../cli/files.ts";
import * as shared from "../cli/flags.ts";
import { formatFlag, sniff } from "../cli/foreign/sniff.ts";
import { announce, type Findings, findingsOf, reportOf } from "../cli/reports.ts";
import { ByteReader } from "../encoding/reader.ts";
import { printable } from "../encoding/text.ts";
import { hasCode, KaonError } from "../errors.ts";
import { readDetached } from "../message/detached.ts";
import { readPacked } from "../message/read-message.ts";
import { verifyDetached } from "../message/verify-detached.ts";
import { writeOutput } from "../node/io/output-file.ts";

const args = { file: shared.fileArg("The data, or with --attached the signed message") };

const flags = {
  signature: Flags.string({ summary: "The detached signature; FILE.ksig by default", helpValue: "SIG" }),
  attached: Flags.boolean({
    summary: "Verify a signed message that holds its data",
    exclusive: ["signature", "threshold"],
  }),
  ...shared.outputFlags,
  ...shared.noSync,
  from: shared.from,
  threshold: Flags.integer({
    summary: "Demand this many different signers of --from",
    helpValue: "N",
    min: 1,
    dependsOn: ["from"],
  }),
  context: shared.context,
  "allow-forwarded": shared.allowForwarded,
  format: formatFlag,
  json: shared.json,
  report: shared.report,
  threads: shared.threads,
};

type Request = Invocation<typeof args, typeof flags>;

/** For JSON, and for people. */
interface Verdict {
  report: object;
  announce(): void;
}

const foreign = () => import("../cli/foreign/verify.ts");

function verdictOf(cli: Cli, findings: Findings): Verdict {
  return { report: { format: "kaon", ...reportOf(cli, findings) }, announce: () => announce(cli, findings) };
}

async function checkAttached({ args, flags }: Request, cli: Cli): Promise<Verdict> {
  if (flags.json && flags.output === "-")
    throw new KaonError("USAGE", "stdout cannot carry both data and JSON; use --report");
  const input = await cli.files.openInput(args.file);
  const from = await cli.keys.resolve(flags.from);
  const output =
    flags.output === undefined
      ? undefined
      : await cli.files.openOutput(flags.output, { force: flags.force, secret: true });
  const format = flags.format ?? (await sniff(input.reader, input.randomAccess))?.format;
  if (format) return (await foreign()).checkForeignMessage(cli, { input: input.reader, format, output, from }, flags);
  // Whoever takes no output goes on to use the file itself, so all of it must be signed.
  const options = {
    ...cli.common,
    from: await cli.keys.demanded(from),
    context: flags.context,
    refuseOtherText: !output,
    refuseForwarded: from.length > 0 && !flags["allow-forwarded"],
  };
  const { info, data } = await readPacked(input.reader, options, cli.files.pool);
  if (!info.signer) throw new KaonError("NOT_SIGNED", "the message is not signed; ask the sender to sign it");
  if (output) await writeOutput(output, data);
  else for await (const _ of data);
  const findings = findingsOf(info, false);
  const signatures = findings.signatures.map((found) => ({ ...found, comment: info.headers.comment }));
  return verdictOf(cli, { ...findings, signatures });
}

async function signaturePath({ args, flags }: Request, data: ByteReader): Promise<string> {
  if (flags.signature !== undefined) return flags.signature;
  if (isStandardStream(args.file))
    throw new KaonError("USAGE", "for data on stdin, name its signature with --signature, or use --attached");
  if (existsSync(`${args.file}.ksig`)) return `${args.file}.ksig`;
  const other = await (await foreign()).findForeignSignature(args.file, data);
  if (other) return other;
  const hint = args.file.endsWith(".ksig")
    ? "name the data, not its signature"
    : "name it with --signature, or use --attached for a signed message and `kaon decrypt` for an encrypted one";
  throw new KaonError("NOT_SIGNED", `there is no signature ${printable(args.file)}.ksig; ${hint}`);
}

async function checkDetached(request: Request, cli: Cli): Promise<Verdict> {
  const { args, flags } = request;
  if (flags.output !== undefined || flags.context !== undefined)
    throw new KaonError("USAGE", "-o and --context need --attached");
  const input = await cli.files.openInput(args.file);
  const path = await signaturePath(request, input.reader);
  const signature = await cli.files.readSmall(path, "the signature");
  const format = flags.format ?? (await sniff(ByteReader.of(signature)))?.format;
  const from = await cli.keys.resolve(flags.from);
  if (format)
    return (await foreign()).checkForeignSignature(cli, { input: input.reader, format, signature, from }, flags);
  const signatures = await readDetached(ByteReader.of(signature)).catch((error: unknown) => {
    if (!hasCode(error, "NOT_KAON")) throw error;
    throw new KaonError(
      "NOT_KAON",
      `${printable(path)} is not a kaon signature; FILE is the data, and --signature names its signature`,
    );
  });
  const options = { ...cli.common, from: await cli.keys.demanded(from), threshold: flags.threshold };
  const verified = await verifyDetached(input.reader, signatures, options, cli.files.pool);
  return verdictOf(cli, { encrypted: false, signatures: verified.signatures });
}

export default defineCommand({
  summary: "Check a file's signature",
  description: "Without --from, it accepts any signer in the keyring and says who it was. Scripts should pass --from.",
  examples: [
    {
      description: "Check release.tar.gz against release.tar.gz.ksig:",
      command: "kaon verify release.tar.gz --from alice@example.org",
    },
    { description: "Demand two of the team:", command: "kaon verify release.tar.gz --from @maintainers --threshold 2" },
    {
      description: "Check a signed message and extract its data:",
      command: "kaon verify notice.asc --attached -o notice.txt",
    },
    {
      description: "Check sigtool's release.tar.gz.sig:",
      command: "kaon verify release.tar.gz --from sigtool-key.pub",
    },
  ],
  args,
  flags,

  async run(request, cli) {
    const { attached, format, signature, json } = request.flags;
    // These tools have no other kind of signature.
    const implied = (format === "cryptohelpers" || format === "go-delphi") && signature === undefined;
    const verdict = await (attached || implied ? checkAttached : checkDetached)(request, cli);
    cli.report = verdict.report;
    if (json) cli.terminal.printJson(cli.report);
    else verdict.announce();
  },
});
