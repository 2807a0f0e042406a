import { defineCommand } from "../../cli/command.ts";
import * as shared from "../../cli/flags.ts";
import { SecretsFile } from "../../cli/secrets/documents.ts";
import * as secrets from "../../cli/secrets/flags.ts";

export default defineCommand({
  summary: "List the names of the values",
  description: "It needs no private key. After the list, it fails if a merge has left any value unreadable.",
  examples: [{ description: "List the names, or check a merge in CI:", command: "kaon secrets list secrets.yaml" }],
  args: { file: secrets.file },
  flags: { pin: secrets.pin, "allow-rollback": secrets.allowRollback, json: shared.json },

  async run({ args, flags }, cli) {
    const document = await (await SecretsFile.named(cli, args.file, flags)).read();
    const { names } = document;
    if (!flags.json) for (const name of names) cli.terminal.print(name);
    document.checkUsable(names);
    if (flags.json) cli.terminal.printJson(names);
  },
});
