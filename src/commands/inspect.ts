import type { Cli } from "../cli/cli.ts";
import { defineCommand } from "../cli/command.ts";
import * as shared from "../cli/flags.ts";
import { formatFlag, isKaon } from "../cli/foreign/sniff.ts";
import { table } from "../cli/terminal.ts";
import { formatTime } from "../encoding/time.ts";
import { type ClaimedSignature, type Inspection, inspectPacket } from "../message/inspect.ts";
import type { RecipientInfo } from "../message/open-envelope.ts";
import { labelOf } from "../node/keys/resolve.ts";

type Row = [string, string];

const TITLES: Record<Inspection["type"], string> = {
  envelope: "encrypted message",
  content: "message that is not encrypted",
  signature: "detached signature",
  "public-keyset": "public keyset",
  "private-keyset": "private keyset, not locked",
};

async function nameOf(cli: Cli, hex: string): Promise<string> {
  const [entry] = await cli.keyring.find(hex);
  return entry ? labelOf(entry) : hex;
}

async function recipientRow(cli: Cli, { kem, id }: RecipientInfo): Promise<Row> {
  if (kem === "scrypt") return ["Recipient", "a passphrase"];
  const known = cli.config.registry.kems.some(({ name }) => name === kem);
  return ["Recipient", `${id ? await nameOf(cli, id) : known ? "hidden" : "needs a plugin"}, ${kem}`];
}

async function signatureRows(cli: Cli, { fingerprint, algorithm, time, comment }: ClaimedSignature): Promise<Row[]> {
  const claim: Row = ["Claimed signer", `${await nameOf(cli, fingerprint)}, ${algorithm}, ${formatTime(time)}`];
  return comment ? [claim, ["Comment", comment]] : [claim];
}

async function rowsOf(cli: Cli, found: Inspection): Promise<Row[]> {
  const onlyPassphrase = found.type === "envelope" && found.recipients.every(({ kem }) => kem === "scrypt");
  const rows: Row[] = [["Type", `kaon ${TITLES[found.type]}${onlyPassphrase ? ", or locked private keyset" : ""}`]];
  if (found.postQuantum !== null) rows.push(["Post-quantum", found.postQuantum ? "yes" : "NO"]);
  if ("keyset" in found) {
    const { keyset } = found;
    rows.push(
      ["Key", labelOf(cli.keyring.describe(keyset))],
      ["Scheme", keyset.scheme.name],
      ["Fingerprint", keyset.fingerprint],
    );
  }
  if (found.type === "envelope") {
    rows.push(["Cipher", found.cipher]);
    for (const recipient of found.recipients) rows.push(await recipientRow(cli, recipient));
  }
  if (found.type === "content") {
    if (found.filename !== null) rows.push(["File name", found.filename]);
    if (found.mtime !== null) rows.push(["File time", formatTime(found.mtime)]);
    if (found.compression) rows.push(["Compression", found.compression]);
  }
  if ("signatures" in found)
    for (const signature of found.signatures) rows.push(...(await signatureRows(cli, signature)));
  if ("headers" in found)
    for (const [name, value] of Object.entries(found.headers)) rows.push(["Header", `${name}=${value}`]);
  return rows;
}

export default defineCommand({
  summary: "Say what a file is, without a key",
  description:
    "It reads headers only, so it vouches for nothing: use decrypt or verify for that. It knows other tools' files too.",
  examples: [{ description: "See who a file is encrypted to:", command: "kaon inspect report.pdf.kaon" }],
  args: { file: shared.fileArg("The file") },
  flags: { format: formatFlag, json: shared.json },

  async run({ args, flags }, cli) {
    const { reader } = await cli.files.openInput(args.file);
    if (flags.format || !(await isKaon(reader))) {
      const other = await (await import("../cli/foreign/inspect.ts")).inspectOther(cli, reader, flags.format);
      if (other) return flags.json ? cli.terminal.printJson(other.json) : cli.terminal.print(...table(other.rows));
    }
    const found = await inspectPacket(reader, cli.config.registry);
    if (!flags.json) cli.terminal.print(...table(await rowsOf(cli, found)));
    else if ("keyset" in found)
      cli.terminal.printJson({ type: found.type, format: "kaon", ...cli.keyring.describe(found.keyset) });
    else cli.terminal.printJson({ ...found, format: "kaon" });
  },
});
