import { mkdirSync, writeFileSync } from "node:fs";
import { changeTeam, createTeam, generateKeyset } from "../../dist/lib/index.js";

export default async (bench) => {
  const [few, many] = bench.quick ? [2, 20] : [50, 500];
  const join = {};
  let team;
  let signWith;
  mkdirSync(bench.path("keys"));
  // One change for each member, as a real team has it. That is the most signatures for a reader to check.
  for (let count = 1; count <= many; count++) {
    const keyset = await generateKeyset({ name: `User ${count}`, email: `user${count}@example.org` });
    writeFileSync(bench.path(`keys/${count}.pub`), keyset.public.export());
    signWith ??= keyset;
    team = await (team
      ? changeTeam(team, { signWith, members: [{ keyset }] })
      : createTeam({ name: "acme", signWith }));
    if (count !== few && count !== many) continue;
    writeFileSync(bench.path(`${count}.team`), team.text);
    join[count] = `$kaon team join ${count}.team --pin ${team.id} -q`;
  }

  bench.compare({
    work: `join a team of ${many}`,
    against: `a team of ${few}`,
    target: 12,
    before: "rm -rf fresh",
    ours: `${join[many]} --home fresh`,
    theirs: `${join[few]} --home fresh`,
    runs: 3,
  });

  writeFileSync(bench.path("note.txt"), "a short note\n");
  bench.sh(`${join[many]} --home joined`);
  bench.compare({
    work: `encrypt to a team of ${many}`,
    against: `${many} key files`,
    target: 1.5,
    ours: "$kaon encrypt note.txt -r @acme --home joined",
    theirs: "$kaon encrypt note.txt $(printf -- '-r %s ' keys/*.pub) --home empty",
  });
};
