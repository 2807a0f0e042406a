import { defineCommand, Flags } from "../cli/command.ts";
import * as shared from "../cli/flags.ts";
import { formatFlag, sniff } from "../cli/foreign/sniff.ts";
import { approvalFlag, approvalsOf } from "../cli/quorum.ts";
import { announce, findingsOf, reportOf } from "../cli/reports.ts";
import { restoreTarget } from "../cli/restore.ts";
import { quoted } from "../encoding/text.ts";
import { hasReason, KaonError, reworded } from "../errors.ts";
import type { DecryptOptions } from "../message/admit.ts";
import { readRange } from "../message/range.ts";
import { type OpenedMessage, readEncrypted } from "../message/read-message.ts";
import type { InputFile } from "../node/io/input-file.ts";
import { writeOutput } from "../node/io/output-file.ts";

function openRange({ randomAccess }: InputFile, range: string, options: DecryptOptions): Promise<OpenedMessage> {
  const [, start, end] = /^(\d*):(\d*)$/.exec(range) ?? [];
  if (start === undefined)
    throw new KaonError("USAGE", `${quoted(range)} is not a range; write START:END in bytes, as in 0:4096`);
  if (end && Number(end) < Number(start))
    throw new KaonError("USAGE", "the range ends before it starts; write START:END, not START:LENGTH");
  if (!randomAccess) throw new KaonError("USAGE", "--range needs a regular file, not a pipe");
  return readRange(randomAccess, { ...options, start: Number(start), end: end ? Number(end) : undefined });
}

/** cryptohelpers' files have no magic, and other tools' armor is recognised only at the start of a file. */
function withFormatHint(error: unknown): unknown {
  if (!hasReason(error, "unrecognised")) return error;
  return reworded(error, `${error.message}, or name the tool that wrote it with --format`);
}

export default defineCommand({
  summary: "Decrypt a file, and check who signed it",
  description:
    "It picks the key by itself. Without --from, it accepts an unsigned message or any signer in the keyring, and says which. " +
    "It also opens the files of age, bletchley, cryptohelpers, go-delphi, lockbox, sigtool and whisper, with those tools' keys.",
  examples: [
    {
      description: "Decrypt a file that must be from Alice:",
      command: "kaon decrypt report.pdf.kaon --from alice@example.org -o report.pdf",
    },
    {
      description: "Use key files instead of the keyring:",
      command: "kaon decrypt report.pdf.kaon -k bob.key --from alice.key.pub --restore",
    },
    {
      description: "Read one mebibyte of a large backup:",
      command: "kaon decrypt disk.kaon --range 1048576:2097152 -o part",
    },
    { description: "Open an age file:", command: "kaon decrypt notes.txt.age -k age-identity.txt -o notes.txt" },
  ],
  args: { file: shared.fileArg("The message") },
  flags: {
    key: shared.decryptionKeys,
    ...approvalFlag,
    from: shared.from,
    ...shared.outputFlags,
    ...shared.noSync,
    restore: Flags.boolean({
      summary: "Write to the stored file name, with the stored time",
      exclusive: ["output", "range"],
    }),
    context: shared.context,
    range: Flags.string({ summary: "Only these bytes of the plaintext; END is excluded", helpValue: "START:END" }),
    "allow-unverified": shared.allowUnverified,
    "allow-forwarded": shared.allowForwarded,
    format: formatFlag,
    ...shared.messagePassphraseFile,
    report: shared.report,
    threads: shared.threads,
  },

  async run({ args, flags }, cli) {
    const { files } = cli;
    const input = await files.openInput(args.file);
    if (flags.range === undefined) files.pool.expect(input.stats.size);
    const keys = await cli.keys.resolve(flags.key);
    const from = await cli.keys.resolve(flags.from);
    const approvals = await approvalsOf(cli, flags.approval);
    const outputOptions = { force: flags.force, secret: true };
    let output = flags.restore ? undefined : await files.openOutput(flags.output, outputOptions);

    const format = flags.format ?? (await sniff(input.reader, input.randomAccess))?.format;
    if (format) {
      const { decryptForeignFile } = await import("../cli/foreign/decrypt.ts");
      return decryptForeignFile(cli, { input: input.reader, format, output, keys, from }, flags);
    }
    const options: DecryptOptions = {
      ...cli.common,
      from: await cli.keys.demanded(from),
      keys: await cli.keys.identitiesOf(keys),
      approvals,
      passphrase: () => cli.messagePassphrase.get("the message"),
      context: flags.context,
      allowUnverified: flags["allow-unverified"],
      refuseForwarded: from.length > 0 && !flags["allow-forwarded"],
    };
    const { info, data } = await (flags.range === undefined
      ? readEncrypted(input.reader, options, files.pool)
      : openRange(input, flags.range, options)
    ).catch((error: unknown) => Promise.reject(withFormatHint(error)));

    const target = output ? undefined : restoreTarget(info);
    output ??= await files.openOutput(target?.path, { ...outputOptions, mtime: target?.mtime });
    await writeOutput(output, data);
    const findings = findingsOf(info, true);
    announce(cli, findings);
    if (!info.signature) cli.terminal.note("The message is not signed, so it does not show who sent it.");
    if (target) cli.terminal.note(`Wrote ${target.path}`);
    cli.report = { format: "kaon", ...reportOf(cli, findings) };
  },
});
