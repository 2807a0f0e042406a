import type { Cli } from "../../cli/cli.ts";
import { defineCommand } from "../../cli/command.ts";
import { checkNewText } from "../../cli/files.ts";
import * as shared from "../../cli/flags.ts";
import { ask, canPrompt } from "../../cli/prompt.ts";
import { isCredential } from "../../cli/secret-arguments.ts";
import { secretsFile, storeValues } from "../../cli/secrets/documents.ts";
import * as secrets from "../../cli/secrets/flags.ts";
import { isTerminal } from "../../cli/terminal.ts";
import { utf8 } from "../../encoding/bytes.ts";
import { KaonError } from "../../errors.ts";
import { checkName } from "../../secrets/names.ts";

async function obtainValue(cli: Cli, name: string): Promise<Uint8Array> {
  if (!isTerminal(0) || !canPrompt()) return cli.files.readSmall(undefined, "the value");
  const value = await ask(`Value of ${name}: `, { hidden: true });
  if (value === "") throw new KaonError("USAGE", "nothing was typed; for an empty value, use < /dev/null");
  checkNewText(value, "the value", ["terminal"]);
  // This also catches a paste of several lines, of which only the first would be kept.
  if (value !== (await ask("Repeat it: ", { hidden: true }))) {
    throw new KaonError("USAGE", "the two values differ; try again, and pipe in a value of several lines");
  }
  return utf8(value);
}

export default defineCommand({
  summary: "Store one value",
  description:
    "The value is all of stdin, byte for byte, with any line end; on a terminal it is asked for. No private key is needed, unless to sign.",
  examples: [
    { description: "Type a value without showing it:", command: "kaon secrets set secrets.yaml API_TOKEN" },
    { description: "Store a file, and sign it:", command: "kaon secrets set secrets.yaml TLS_KEY -s < server.pem" },
  ],
  args: { file: secrets.file, name: secrets.name },
  flags: { sign: secrets.sign, key: shared.signingKey, pin: secrets.pin },

  async run({ args, flags }, cli) {
    if (/^[\w./-]+=./.test(args.name) || isCredential(args.name)) {
      throw new KaonError(
        "USAGE",
        "a value is never an argument, where others could see it; give it on stdin or at the prompt",
      );
    }
    checkName(args.name);
    const file = await secretsFile(cli, args.file, flags);
    const signWith = flags.sign || flags.key !== undefined ? await cli.keys.signer(file.keys) : undefined;
    let value: Uint8Array | undefined;
    await file.update(async (document) => {
      value ??= await obtainValue(cli, args.name);
      await storeValues(cli, file, document, new Map([[args.name, value]]), signWith);
    });
    if (value?.at(-1) === 0x0a && value.indexOf(0x0a) === value.length - 1) {
      cli.terminal.note("The value ends with a line end, which is kept. `printf %s` writes none.");
    }
  },
});
