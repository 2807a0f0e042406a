import type { Cli } from "../cli/cli.ts";
import { defineCommand } from "../cli/command.ts";
import * as shared from "../cli/flags.ts";
import { formatFlag } from "../cli/foreign/sniff.ts";
import { table } from "../cli/terminal.ts";
import { quoted } from "../encoding/text.ts";
import { formatTime } from "../encoding/time.ts";
import { isServiceType } from "../envelope/stanza.ts";
import type { Facts, ForeignFormat, ForeignInspection } from "../formats/format.ts";
import { detect } from "../formats/table.ts";
import { describeForeign } from "../formats/tool-reader.ts";
import { describeKey } from "../keyset/rules.ts";
import { type ClaimedSignature, type Inspection, inspectPacket, inspectSignedText } from "../message/inspect.ts";
import type { RecipientInfo } from "../message/open-envelope.ts";
import type { StoredInput } from "../node/io/stored-input.ts";
import { labelOf } from "../node/keys/resolve.ts";

type Row = [string, string];

interface Shown {
  json: object;
  rows: Row[];
}

const TITLES: Record<Inspection["type"], string> = {
  envelope: "encrypted message",
  content: "message that is not encrypted",
  signature: "detached signature",
  "signed-text": "signed text",
  team: "team",
  "public-keyset": "public keyset",
  "private-keyset": "private keyset, not locked",
};

async function nameOf(cli: Cli, hex: string): Promise<string> {
  const [entry] = await cli.keyring.find(hex);
  return entry ? labelOf(entry) : hex;
}

async function recipientRow(cli: Cli, { kem, id, name, threshold }: RecipientInfo): Promise<Row> {
  const role = threshold ? "Holder" : "Recipient";
  if (kem === "scrypt") return [role, "a passphrase"];
  if (isServiceType(kem)) return [role, `${name === undefined ? "a key" : quoted(name)}, ${kem}, of unknown strength`];
  const known = cli.config.registry.kems.some(({ name }) => name === kem);
  return [role, `${id ? await nameOf(cli, id) : known ? "hidden" : "needs a plugin"}, ${kem}`];
}

async function signatureRows(cli: Cli, { fingerprint, algorithm, time, comment }: ClaimedSignature): Promise<Row[]> {
  const claim: Row = ["Claimed signer", `${await nameOf(cli, fingerprint)}, ${algorithm}, ${formatTime(time)}`];
  return comment ? [claim, ["Comment", comment]] : [claim];
}

async function rowsOf(cli: Cli, found: Inspection): Promise<Row[]> {
  const onlyPassphrase = found.type === "envelope" && found.recipients.every(({ kem }) => kem === "scrypt");
  const rows: Row[] = [["Type", `kaon ${TITLES[found.type]}${onlyPassphrase ? ", or locked private keyset" : ""}`]];
  if (found.postQuantum !== null) rows.push(["Post-quantum", found.postQuantum ? "yes" : "NO"]);
  else if (found.type === "envelope") rows.push(["Post-quantum", "unknown"]);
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
    const { recipients, quorum } = found;
    for (const recipient of recipients) if (!recipient.threshold) rows.push(await recipientRow(cli, recipient));
    if (quorum) rows.push(["Quorum", `any ${quorum.threshold} of ${quorum.holders.length} holders`]);
    for (const holder of quorum?.holders ?? []) rows.push(await recipientRow(cli, holder));
  }
  if (found.type === "content") {
    if (found.filename !== null) rows.push(["File name", found.filename]);
    if (found.mtime !== null) rows.push(["File time", formatTime(found.mtime)]);
    if (found.compression) rows.push(["Compression", found.compression]);
  }
  if (found.type === "team") {
    rows.push(["Claimed name", found.name], ["Changes", String(found.changes)], ["State", found.state]);
  }
  if ("signatures" in found)
    for (const signature of found.signatures) rows.push(...(await signatureRows(cli, signature)));
  if ("headers" in found)
    for (const [name, value] of Object.entries(found.headers)) rows.push(["Header", `${name}=${value}`]);
  return rows;
}

const verdict = (value: boolean | null, no = "NO"): string => (value === null ? "unknown" : value ? "yes" : no);

function foreignRows(found: ForeignInspection): Row[] {
  const { type, version, cipher, algorithms, authenticated, signed, recipients } = found;
  const rows: Row[] = [
    ["Type", describeForeign(found).replace(/^an? /, "") + (version ? `, format ${version}` : "")],
    ["Post-quantum", verdict(found.postQuantum)],
  ];
  if (algorithms.length > 0) rows.push(["Algorithms", algorithms.join(", ")]);
  if (cipher) rows.push(["Cipher", cipher]);
  if (authenticated !== null)
    rows.push(["Authenticated", verdict(authenticated, "NO: only a signature would show a change")]);
  if (type === "envelope" || type === "content") rows.push(["Signed", verdict(signed, "no")]);
  for (const { kem, id } of recipients) {
    rows.push(["Recipient", kem === "scrypt" || kem === "passphrase" ? "a passphrase" : `${id ?? "hidden"}, ${kem}`]);
  }
  return [...rows, ["Next step", found.migration]];
}

/** A file that is neither another tool's nor one packet: SSH keys, secrets, and the like. */
function shown(cli: Cli, facts: Facts): Shown {
  const { format, type, kind, postQuantum, recipients, signers, keysets = [], members = [], names } = facts;
  const keys = keysets.map((keyset) => cli.keyring.describe(keyset));
  const title = kind ?? (type === "secrets" ? "secrets document" : type.replace("-", " "));
  const rows: Row[] = [
    [
      "Type",
      format === "ssh"
        ? `SSH or PEM ${title}${keys.length === 0 ? ", locked or of another algorithm" : ""}`
        : `kaon ${title}`,
    ],
    ["Post-quantum", verdict(postQuantum)],
    ...keys.map(({ fingerprint, scheme }): Row => ["Key", `${fingerprint}, ${scheme}`]),
    ...members.map((member): Row => ["Claimed member", describeKey(member)]),
    ...(signers ?? []).map(({ fingerprint, algorithm }): Row => ["Claimed signer", `${fingerprint}, ${algorithm}`]),
  ];
  if (names) rows.push(["Values", String(names.length)]);
  const json = { type, format, kind, postQuantum, recipients, signers, names };
  return { json: format === "ssh" || keys.length > 0 ? { ...json, keys } : json, rows };
}

async function inspect(cli: Cli, { reader, randomAccess: file }: StoredInput, told?: ForeignFormat): Promise<Shown> {
  const { registry } = cli.config;
  const found = await detect(reader, { file, told });
  const isSignedText = found?.type === "signed-text";
  if (found && !found.packet && !isSignedText) {
    const onSkip = ({ message }: Error): void => cli.terminal.warn(`skipped a key: ${message}`);
    const { foreign, ...facts } = await (await found.load()).describe(reader, found, { registry, onSkip });
    return foreign ? { json: { ...foreign, headers: {} }, rows: foreignRows(foreign) } : shown(cli, facts);
  }
  const packet = await (isSignedText ? inspectSignedText : inspectPacket)(reader, registry);
  const json = "keyset" in packet ? { type: packet.type, ...cli.keyring.describe(packet.keyset) } : packet;
  return { json: { ...json, format: "kaon" }, rows: await rowsOf(cli, packet) };
}

export default defineCommand({
  summary: "Say what a file is, without a key",
  description:
    "It reads headers only, so it vouches for nothing: use decrypt or verify for that. It knows other tools' files too.",
  examples: [{ description: "See who a file is encrypted to:", command: "kaon inspect report.pdf.kaon" }],
  args: { file: shared.fileArg("The file, or its https URL") },
  flags: { format: formatFlag, json: shared.json },

  async run({ args, flags }, cli) {
    const { json, rows } = await inspect(cli, await cli.files.openMessage(args.file), flags.format);
    if (flags.json) cli.terminal.printJson(json);
    else cli.terminal.print(...table(rows));
  },
});
