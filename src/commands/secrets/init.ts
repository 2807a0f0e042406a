import { defineCommand, Flags } from "../../cli/command.ts";
import { isStandardStream } from "../../cli/files.ts";
import * as shared from "../../cli/flags.ts";
import { SecretsFile } from "../../cli/secrets/documents.ts";
import * as secrets from "../../cli/secrets/flags.ts";
import { KaonError } from "../../errors.ts";
import { describeKey } from "../../keyset/rules.ts";
import { writeOutput } from "../../node/io/output-file.ts";
import { useUnionMerge } from "../../node/secrets/git-attributes.ts";
import { SecretsDocument } from "../../secrets/document.ts";

export default defineCommand({
  summary: "Make an empty secrets document",
  description: "With no -r, you are its one member. Otherwise you are a member only if named.",
  examples: [
    {
      description: "Start a document for two:",
      command: "kaon secrets init secrets.yaml -r alice@example.org -r bob@example.org",
    },
  ],
  args: { file: secrets.file },
  flags: {
    recipient: shared.repeatable("Make this key, key file or @group a member", "KEY", "r"),
    scheme: secrets.scheme,
    "allow-classical": shared.allowClassical,
    gitattributes: Flags.boolean({
      summary: "Add merge=union for the file to .gitattributes",
      default: true,
      allowNo: true,
    }),
    force: Flags.boolean({ char: "f", summary: "Replace the file if it exists, and lose its values" }),
  },

  async run({ args, flags }, cli) {
    if (isStandardStream(args.file)) throw new KaonError("USAGE", "a secrets document needs a file; give it a name");
    const named = await cli.keys.resolve(flags.recipient);
    if (named.length === 0) named.push(...(await cli.keys.self()));
    const members = await cli.keys.trustedKeys(named);
    const { scheme = cli.config.scheme, "allow-classical": allowClassical } = flags;
    const document = await SecretsDocument.create({
      ...cli.common,
      members,
      scheme,
      cipher: cli.config.cipher,
      allowClassical,
    });
    await writeOutput(await cli.files.openOutput(args.file, { force: flags.force }), document.toString());
    cli.terminal.success(`Made ${args.file} for ${members.map(describeKey).join(", ")}.`);

    await (await SecretsFile.named(cli, args.file)).remember(document, { replace: true });
    const attributes = flags.gitattributes && (await useUnionMerge(args.file));
    if (attributes) cli.terminal.note(`Added merge=union to ${attributes}; commit that too.`);
  },
});
