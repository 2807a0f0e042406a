import { defineCommand, Flags } from "../../cli/command.ts";
import * as shared from "../../cli/flags.ts";
import { readValues } from "../../cli/secrets/documents.ts";
import * as secrets from "../../cli/secrets/flags.ts";
import { writeOutput } from "../../node/io/output-file.ts";
import { checkFitForEnvironment } from "../../secrets/environment.ts";
import { listNames } from "../../secrets/names.ts";
import { formatOfName, PLAIN_FORMATS, writePlain } from "../../secrets/plain/formats.ts";

export default defineCommand({
  summary: "Print all the values in the clear",
  description:
    "The env format is quoted for a POSIX shell, so that `source` expands nothing and runs nothing. The dotenv format is for dotenv and `node --env-file`, and never for a shell.",
  examples: [
    {
      description: "Write a file for a shell to source:",
      command: "kaon secrets export secrets.yaml --format env -o .env",
    },
    {
      description: "Print values that Alice must have signed:",
      command: "kaon secrets export secrets.yaml --format json --from alice@example.org",
    },
  ],
  args: { file: secrets.file },
  flags: {
    format: Flags.option({ options: PLAIN_FORMATS })({ summary: "The format to write; env by default" }),
    ...secrets.reading,
    ...secrets.selection,
    "allow-name": secrets.allowName,
    ...shared.outputFlags,
    report: shared.report,
  },

  async run({ args, flags }, cli) {
    const values = await readValues(cli, args.file, flags);
    const { format = "env", output = "" } = flags;
    if (format.endsWith("env")) {
      checkFitForEnvironment(values, {
        from: flags.from,
        allowUnverified: flags["allow-unverified"],
        allowNames: flags["allow-name"],
      });
    }
    const shellOnly: string[] = [];
    const text = writePlain(values, format, (name) => shellOnly.push(name));
    await writeOutput(await cli.files.openOutput(flags.output, { force: flags.force, secret: true }), text);
    const expected = formatOfName(output);
    if (expected && !flags.format)
      cli.terminal.warn(`${output} is in the env format; for what its name says, add --format ${expected}`);
    if (shellOnly.length > 0) {
      cli.terminal.warn(
        `${listNames(shellOnly)}: only a shell is sure to read this quoting; for dotenv or Node, use --format dotenv`,
      );
    }
    cli.report = { names: [...values.keys()] };
  },
});
