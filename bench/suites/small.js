/** The whole command on 1 KiB, where starting up is all the work. */
export default async function (bench) {
  bench.sh("head -c 1024 /dev/urandom > plain; $kaon key generate --name bench --no-passphrase");
  bench.sh("$kaon encrypt plain -o sealed; $kaon sign plain");
  for (const line of ["encrypt plain", "decrypt sealed", "verify plain"]) {
    const work = `the command on 1 KiB: ${line.split(" ")[0]}`;
    bench.compare({
      work,
      against: "node -e 0",
      target: line.startsWith("verify") ? 4 : 3,
      ours: `$kaon ${line}`,
      theirs: "node -e 0",
      runs: 41,
    });
  }
}
