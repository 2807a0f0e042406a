import { realpathSync } from "node:fs";
import { printable } from "../../encoding/text.ts";
import { KaonError, within } from "../../errors.ts";
import type { PrivateKey } from "../../keyset/private-keyset.ts";
import { attempt, ifPresent } from "../../node/io/system-errors.ts";
import { rewriteFile } from "../../node/io/update-file.ts";
import type { NamedKey } from "../../node/keys/key-source.ts";
import {
  adoptChange,
  checkNothingUndone,
  continues,
  isFounder,
  isUrl,
  joinedAs,
  verifyForChange,
} from "../../node/teams.ts";
import type { Team } from "../../trust/team.ts";
import { MAX_TEAM_FILE_SIZE, readChanges } from "../../trust/team-file.ts";
import { changeTeam, checkCanChange, type TeamEdit } from "../../trust/team-writer.ts";
import { withKnownCopy } from "../../trust/trust.ts";
import type { Cli } from "../cli.ts";
import { Args } from "../command.ts";
import * as shared from "../flags.ts";
import { teamJson } from "./report.ts";
import { readerOf } from "./sources.ts";

// What the commands share that an admin changes a team's file with.

export const teamFile = Args.string({ description: "The team's file", required: true });

export const changeFlags = { key: shared.signingKey, json: shared.json };

/** The key named, or else the default one, or else the user's own that is an admin, as after a rotation. */
async function adminKey(cli: Cli, team: Team, named: readonly NamedKey[]): Promise<PrivateKey> {
  if (named.length > 0) return cli.keys.signer(named);
  const own = cli.keyring.own();
  const admins = team.members.filter(({ admin, keyset }) => admin && own.includes(keyset.fingerprint));
  const known = await Promise.all(admins.map(({ keyset }) => withKnownCopy(cli.keyring, keyset)));
  const fit = known.filter(({ status }) => status !== "compromised");
  const preferred = await cli.keys.signer().catch((error: unknown) => {
    if (fit.length === 0) throw error;
  });
  const isAdmin = team.members.some(
    ({ admin, keyset }) => admin && keyset.fingerprint === preferred?.public.fingerprint,
  );
  if (preferred && (fit.length === 0 || (isAdmin && preferred.public.status !== "compromised"))) return preferred;
  return cli.keys.signer({ keyset: fit[0] as (typeof fit)[number] });
}

/** The edit to make, or undefined for none, and what to say once it is stored. */
export interface Planned {
  edit: Omit<TeamEdit, "signWith"> | undefined;
  done: string[];
}

/** Makes one signed change. `plan` runs again if another process changed the file first. */
export async function changeTeamFile(
  cli: Cli,
  path: string,
  flags: { key?: string | undefined; json: boolean },
  plan: (team: Team) => Promise<Planned>,
): Promise<void> {
  if (isUrl(path) || path === "-")
    throw new KaonError("USAGE", "only a file can be changed; name your copy of the team's file");
  const { terminal } = cli;
  const reader = readerOf(cli);
  const named = await cli.keys.resolve(flags.key === undefined ? [] : [flags.key]);
  let signWith: PrivateKey | undefined;
  const { team, joined, isFork, edit, done } = await rewriteFile(path, MAX_TEAM_FILE_SIZE, async (bytes) => {
    const history = await readChanges(bytes).catch((error: unknown) => Promise.reject(within(printable(path), error)));
    const joined = joinedAs(reader, history);
    const before = await verifyForChange(reader, history, joined);
    const isFirstTry = !signWith;
    signWith ??= await adminKey(cli, before, named);
    checkCanChange(before, signWith.public);
    if (
      isFirstTry &&
      !joined &&
      !isFounder(reader, history) &&
      history.changes[0]?.signer !== signWith.public.fingerprint
    ) {
      terminal.warn(
        "you have not joined this team, so nothing shows that the file is the real one; run `kaon team join`",
      );
    }
    const { edit, done } = await plan(before);
    const team = edit ? await changeTeam(before, { ...cli.common, ...edit, signWith }) : before;
    const isFork = joined && !continues(history, joined);
    if (isFork && edit) await checkNothingUndone(reader, joined, before, team);
    return { text: edit ? team.text : bytes, team, joined, isFork, edit, done };
  });
  for (const line of done) terminal.success(line);
  if (edit) terminal.note(`State: ${team.state}`);
  if (joined && edit) {
    const real = (file: string) => attempt(`read ${file}`, () => ifPresent(() => realpathSync(file)));
    const isSource = !!joined.source && !isUrl(joined.source) && (await real(joined.source)) === (await real(path));
    if (isFork) {
      terminal.warn(
        `this file lacks changes that you had accepted, so whoever has them needs the new state as a pin${isSource ? "" : ", and so do you: run `kaon team join` with it"}`,
      );
    }
    // So that @TEAM means the new members at once.
    if (isSource || !isFork) await adoptChange(reader, joined, team, isSource);
  }
  if (flags.json) terminal.printJson(teamJson(team, undefined));
}
