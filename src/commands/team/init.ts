import { existsSync } from "node:fs";
import { resolve } from "node:path";
import type { Cli } from "../../cli/cli.ts";
import { defineCommand, Flags } from "../../cli/command.ts";
import * as shared from "../../cli/flags.ts";
import { identityFlags, parseExpiry } from "../../cli/keys/identity.ts";
import { changeFlags, teamFile } from "../../cli/team/change.ts";
import { teamJson } from "../../cli/team/report.ts";
import { readerOf } from "../../cli/team/sources.ts";
import { utf8 } from "../../encoding/bytes.ts";
import { printable } from "../../encoding/text.ts";
import { hasReason, KaonError } from "../../errors.ts";
import { describeKey } from "../../keyset/rules.ts";
import { writeOutput } from "../../node/io/output-file.ts";
import { joinTeam } from "../../node/teams.ts";
import type { Team } from "../../trust/team.ts";
import { checkTeamName, readChanges } from "../../trust/team-file.ts";
import { createTeam } from "../../trust/team-writer.ts";

/** The founder's signature is their pin. The team exists by now, so a keyring that cannot take it is no failure. */
async function joinOwn(cli: Cli, file: string, { name, state, text }: Team): Promise<void> {
  const command = "`kaon team join FILE --pin STATE`";
  try {
    const history = await readChanges(utf8(text));
    await joinTeam(readerOf(cli), history, { pin: state, name: undefined, source: resolve(file) });
    cli.terminal.note(`You have joined it, as @${name}. The others join with ${command}.`);
  } catch (error) {
    if (!(error instanceof KaonError)) throw error;
    cli.terminal.warn(
      hasReason(error, "team_name_taken")
        ? `@${name} still means another team that you have joined; run \`kaon team leave ${name}\` and ${command}, or join with --as NAME`
        : `you could not join it (${error.message}); run ${command}`,
    );
  }
}

export default defineCommand({
  summary: "Start a team, as its first admin",
  description:
    "You join it too. Publish the file, in git or on a web server, and give its state to each member by another way.",
  examples: [{ description: "Start the team acme:", command: "kaon team init acme.team --name acme" }],
  args: { file: teamFile },
  flags: {
    name: Flags.string({ summary: "The team's name: a-z, 0-9 and -", helpValue: "NAME", required: true }),
    group: shared.repeatable("Put yourself in this group", "NAME"),
    expires: identityFlags.expires,
    ...changeFlags,
  },

  async run({ args: { file }, flags }, cli) {
    const name = checkTeamName(flags.name);
    const expires = parseExpiry(flags.expires ?? "never");
    if (file === "-" || existsSync(file)) {
      throw new KaonError(
        "USAGE",
        `${printable(file)} ${file === "-" ? "is no file" : "already exists"}; choose another name`,
      );
    }
    const named = await cli.keys.resolve(flags.key === undefined ? [] : [flags.key]);
    const output = await cli.files.openOutput(file);
    const signWith = await cli.keys.signer(named);
    const team = await createTeam({ ...cli.common, name, expires, groups: flags.group, signWith });
    await writeOutput(output, team.text);
    cli.terminal.success(`Started team ${name}. Its admin is ${describeKey(signWith.public)}.`);
    cli.terminal.note(`State: ${team.state}`);
    await joinOwn(cli, file, team);
    if (flags.json) cli.terminal.printJson(teamJson(team, undefined));
  },
});
