/** The whole command, on a file that takes three of five holders, against the same data encrypted to one key. */
export default async function (bench) {
  const holders = ["a", "b", "c", "d", "e"];
  for (const name of holders) bench.sh(`$kaon key generate --name ${name} --no-passphrase -o holder-${name}.key`);
  const flags = holders.map((name) => `--holder holder-${name}.key.pub`).join(" ");
  bench.sh("head -c 1024 /dev/urandom > ledger; $kaon encrypt ledger -r holder-e.key.pub -o to-one");
  bench.sh(`$kaon encrypt ledger --quorum 3 ${flags} --header what=ledger -o to-five`);
  for (const name of ["a", "b"]) {
    bench.sh(`$kaon approve to-five -k holder-${name}.key --for holder-e.key.pub --yes -o ${name}.approval`);
  }
  const ways = {
    "two approvals": "--approval a.approval --approval b.approval",
    "three keys": "-k holder-a.key -k holder-b.key",
  };
  for (const [way, more] of Object.entries(ways)) {
    bench.compare({
      work: `the command on 1 KiB: decrypt 3 of 5, with ${way}`,
      against: "one recipient",
      target: 1.3,
      ours: `$kaon decrypt to-five -k holder-e.key ${more}`,
      theirs: "$kaon decrypt to-one -k holder-e.key",
      runs: 41,
    });
  }
}
