import { Args, defineCommand, Flags } from "../../cli/command.ts";
import * as shared from "../../cli/flags.ts";
import { readValues } from "../../cli/secrets/documents.ts";
import * as secrets from "../../cli/secrets/flags.ts";
import { decodeText } from "../../encoding/text.ts";
import { KaonError } from "../../errors.ts";
import { writeOutput } from "../../node/io/output-file.ts";
import { inFile } from "../../node/secrets/secrets-file.ts";
import { listNames } from "../../secrets/names.ts";
import { guessFormat, PLAIN_FORMATS } from "../../secrets/plain/formats.ts";
import { isSecretsDocument } from "../../secrets/recognise.ts";
import { Template } from "../../secrets/templates/template.ts";

export default defineCommand({
  summary: "Print a YAML, JSON or dotenv file with its references filled in",
  description:
    "A reference is a whole value: kaon:NAME, perhaps with |base64, |number, |boolean or |date after it. Each value is quoted for the format. If one is missing, nothing is written.",
  examples: [
    {
      description: "Deploy a chart:",
      command: "kaon secrets render secrets.yaml values.kaon.yaml | helm upgrade shop ./chart -f -",
    },
    { description: "Write a file for dotenv:", command: "kaon secrets render secrets.yaml kaon.env -o .env" },
  ],
  args: {
    file: secrets.file,
    template: Args.string({ description: "The file with the references; - is stdin", required: true }),
  },
  flags: {
    format: Flags.option({ options: PLAIN_FORMATS })({
      summary: "Its format, where the name and content do not tell; env is dotenv, quoted for a shell",
    }),
    ...secrets.reading,
    ...shared.outputFlags,
    report: shared.report,
  },

  async run({ args, flags }, cli) {
    const bytes = await cli.files.readSmall(args.template, "the template");
    const template = await inFile(args.template, () => {
      if (isSecretsDocument(bytes)) {
        throw new KaonError("USAGE", "it is a secrets document; name that first, and the template second");
      }
      const text = decodeText(bytes, "it");
      const guess = guessFormat(args.template, text);
      return Template.parse(text, flags.format ?? (guess === "env" ? "dotenv" : guess));
    });
    const { names } = template;
    const values = await readValues(cli, args.file, { ...flags, only: names });
    const odd: string[] = [];
    const text = await inFile(args.template, () => template.render(values, { onOneReader: (name) => odd.push(name) }));
    await writeOutput(await cli.files.openOutput(flags.output, { force: flags.force, secret: true }), text);
    if (names.length === 0) cli.terminal.warn(`${args.template} refers to no value; write kaon:NAME as a whole value`);
    if (odd.length > 0 && !flags.format) {
      const fault = "quoted for dotenv, and a shell could run part of it";
      cli.terminal.warn(`${listNames(odd)}: ${fault}; for \`source\`, use --format env`);
    }
    cli.report = { names };
  },
});
