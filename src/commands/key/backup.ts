import { defineCommand } from "../../cli/command.ts";
import * as shared from "../../cli/flags.ts";
import { unlockOwnKey, wordOrDefault } from "../../cli/keys/own-key.ts";
import { backUpKeyset } from "../../keyset/paper.ts";
import { writeOutput } from "../../node/io/output-file.ts";

export default defineCommand({
  summary: "Print a key as 24 words, to keep on paper",
  description: "The words are the key itself, with no passphrase. `kaon key restore` reads them back.",
  examples: [{ description: "Show the words, to copy them by hand:", command: "kaon key backup alice@example.org" }],
  args: { key: shared.ownKeyArg },
  flags: { ...shared.outputFlags, report: shared.report },

  async run({ args, flags }, cli) {
    const { keyset } = await unlockOwnKey(cli, await wordOrDefault(cli, args.key));
    const page = backUpKeyset(keyset);
    await writeOutput(await cli.files.openOutput(flags.output, { force: flags.force, secret: true }), page);
    cli.report = { fingerprints: [keyset.fingerprint] };
    cli.terminal.note("No passphrase protects these words. Keep them on paper, in a safe place, and nowhere else.");
  },
});
