import { Args, defineCommand } from "../../../cli/command.ts";
import * as shared from "../../../cli/flags.ts";
import { secretsFile } from "../../../cli/secrets/documents.ts";
import * as secrets from "../../../cli/secrets/flags.ts";
import { changeMembers, isAmong } from "../../../cli/secrets/members.ts";

export default defineCommand({
  summary: "Make the members exactly those of a group",
  description: "It is one signed change. If anyone leaves, every value is encrypted to a new key.",
  examples: [
    { description: "After someone has left the team:", command: "kaon secrets members sync secrets.yaml @acme/ops" },
    {
      description: "Keep a key that is in no team:",
      command: "kaon secrets members sync secrets.yaml @acme/ops ./ci.pub",
    },
  ],
  args: {
    file: secrets.file,
    members: Args.string({ description: "@TEAM/GROUP, or any other groups and keys", required: true }),
  },
  variadic: true,
  flags: { key: secrets.keys, "allow-classical": shared.allowClassical, pin: secrets.pin },

  async run({ args, flags, argv }, cli) {
    const add = await cli.keys.trustedKeys(argv.slice(1));
    await changeMembers(cli, await secretsFile(cli, args.file, flags), async (members) => {
      const remove = members.filter((member) => !isAmong(add, member));
      return { add, remove, cipher: cli.config.cipher, allowClassical: flags["allow-classical"] };
    });
  },
});
