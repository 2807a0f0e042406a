import { existsSync } from "node:fs";
import { defineCommand, Flags } from "../cli/command.ts";
import { binaryToTerminal, isStandardStream } from "../cli/files.ts";
import * as shared from "../cli/flags.ts";
import { armor as toArmor } from "../encoding/armor-writer.ts";
import { concat, startsWith } from "../encoding/bytes.ts";
import { MAGIC } from "../encoding/packet.ts";
import { ByteReader } from "../encoding/reader.ts";
import { printable } from "../encoding/text.ts";
import { KaonError } from "../errors.ts";
import { describeKey } from "../keyset/rules.ts";
import { checkSignatureCount, encodeDetached, readDetached, writeDetached } from "../message/detached.ts";
import { writePacked } from "../message/write-message.ts";
import { fileHints } from "../node/files.ts";
import { readSmallFile } from "../node/io/input-file.ts";
import { withLock } from "../node/io/lock.ts";
import { type Output, writeOutput } from "../node/io/output-file.ts";

const MAX_SIGNATURE_FILE_SIZE = 2 ** 26;

function encodeAll(packets: Uint8Array[], armor: boolean): Uint8Array | string {
  return armor ? packets.map((packet) => toArmor(packet, "KAON SIGNATURE")).join("") : concat(packets);
}

/** Keeps the file's form, binary or text, unless the flag chose one. Others may be adding theirs at the same time. */
function appendSignature(output: Output, path: string, packet: Uint8Array, armor: boolean | undefined): Promise<void> {
  return withLock(path, async () => {
    const bytes = existsSync(path) ? (await readSmallFile(path, MAX_SIGNATURE_FILE_SIZE)).bytes : undefined;
    const earlier = bytes ? (await readDetached(ByteReader.of(bytes))).map(encodeDetached) : [];
    checkSignatureCount(earlier.length + 1);
    await writeOutput(output, encodeAll([...earlier, packet], armor ?? (!!bytes && !startsWith(bytes, MAGIC))));
  });
}

export default defineCommand({
  summary: "Sign a file",
  description: "It writes a detached signature, to FILE.ksig unless -o says otherwise.",
  examples: [
    { description: "Write release.tar.gz.ksig:", command: "kaon sign release.tar.gz" },
    { description: "Add a second signature to it:", command: "kaon sign release.tar.gz -k bob.key --append" },
    {
      description: "Make one text file with the data and its signature:",
      command: "kaon sign notice.txt --attached -a -o notice.asc",
    },
  ],
  args: { file: shared.fileArg("The data") },
  flags: {
    key: shared.signingKey,
    armor: shared.armor,
    ...shared.outputFlags,
    ...shared.noSync,
    attached: Flags.boolean({ summary: "Write a signed message that holds the data too", exclusive: ["append"] }),
    append: Flags.boolean({ summary: "Add to the signatures that the output already has" }),
    comment: Flags.string({ summary: "Sign this text along with the data", helpValue: "TEXT" }),
    context: shared.context,
    report: shared.report,
    threads: shared.threads,
  },

  async run({ args, flags }, cli) {
    const { attached, append, comment, context, armor = cli.config.armor } = flags;
    const path = flags.output ?? (attached || isStandardStream(args.file) ? "-" : `${args.file}.ksig`);
    if (context !== undefined && !attached)
      throw new KaonError("USAGE", "a detached signature has no context; use --attached, or --comment");
    if (append && path === "-") throw new KaonError("USAGE", "--append needs a signature file; name it with -o");
    if (flags.output === undefined && path !== "-" && !append && !flags.force && existsSync(path)) {
      throw new KaonError(
        "USAGE",
        `${printable(path)} already exists; add to it with --append, or replace it with --force`,
      );
    }
    const input = await cli.files.openInput(args.file);
    const signers = await cli.keys.resolve(flags.key === undefined ? [] : [flags.key]);
    const output = await cli.files.openOutput(path, { force: flags.force || append });
    if (output.isTerminal && !armor) throw binaryToTerminal("-a or -o");
    const key = await cli.keys.signer(signers);

    if (attached) {
      const hints = isStandardStream(args.file) ? {} : fileHints(input);
      const headers = comment === undefined ? undefined : { comment };
      const options = { ...cli.common, ...hints, signWith: key, armor, context, headers };
      await writeOutput(output, await writePacked(input.reader, options, cli.files.pool));
    } else {
      const packet = await writeDetached(input.reader, { ...cli.common, key, comment }, cli.files.pool);
      await (append
        ? appendSignature(output, path, packet, flags.armor)
        : writeOutput(output, encodeAll([packet], armor)));
    }
    if (path !== "-") cli.terminal.note(`Signed by ${describeKey(key.public)}: ${path}`);
    cli.report = { encrypted: false, signed: true, signer: key.public.fingerprint };
  },
});
