import { defineCommand, Flags } from "../../cli/command.ts";
import * as shared from "../../cli/flags.ts";
import { secretsFile } from "../../cli/secrets/documents.ts";
import * as secrets from "../../cli/secrets/flags.ts";
import { KaonError } from "../../errors.ts";
import { listNames } from "../../secrets/names.ts";

export default defineCommand({
  summary: "List the names of the values",
  description:
    "It needs no private key. After the list, it fails if a merge has left any value unreadable, or if one is signed by a compromised or distrusted key.",
  examples: [{ description: "List the names, or check a merge in CI:", command: "kaon secrets list secrets.yaml" }],
  args: { file: secrets.file },
  flags: {
    pin: secrets.pin,
    "allow-rollback": secrets.allowRollback,
    "allow-unverified": Flags.boolean({ summary: "Only warn of a value whose signer is compromised or distrusted" }),
    json: shared.json,
  },

  async run({ args, flags }, cli) {
    const document = await (await secretsFile(cli, args.file, flags)).read();
    const { names } = document;
    if (!flags.json) for (const name of names) cli.terminal.print(name);
    document.checkUsable(names);
    const refused = await document.refusedSignatures();
    const [first] = refused.values();
    if (first) {
      const causes = new Set([...refused.values()].map(({ message }) => message));
      const message = `${listNames([...refused.keys()])}: the signature does not count, since ${[...causes].join(", and ")}`;
      if (!flags["allow-unverified"]) throw new KaonError(first.code, message, { reason: "value_signer_refused" });
      cli.terminal.warn(message);
    }
    if (flags.json) cli.terminal.printJson(names);
  },
});
