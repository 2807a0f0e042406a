import { defineCommand } from "../../../cli/command.ts";
import * as shared from "../../../cli/flags.ts";
import { secretsFile } from "../../../cli/secrets/documents.ts";
import * as secrets from "../../../cli/secrets/flags.ts";
import { changeMembers } from "../../../cli/secrets/members.ts";

export default defineCommand({
  summary: "Let more keys read a document",
  description: "A member signs the change. The lines of the values stay as they are.",
  examples: [{ description: "Add Carol:", command: "kaon secrets members add secrets.yaml carol@example.org" }],
  args: { file: secrets.file, member: shared.keyArg },
  variadic: true,
  flags: { key: secrets.keys, "allow-classical": shared.allowClassical, pin: secrets.pin },

  async run({ args, flags, argv }, cli) {
    const add = await cli.keys.trustedKeys(argv.slice(1));
    const change = { add, cipher: cli.config.cipher, allowClassical: flags["allow-classical"] };
    await changeMembers(cli, await secretsFile(cli, args.file, flags), async () => change);
  },
});
