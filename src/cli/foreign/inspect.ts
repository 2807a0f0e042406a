import type { ByteReader } from "../../encoding/reader.ts";
import { looseText } from "../../encoding/text.ts";
import { hasCode, KaonError } from "../../errors.ts";
import { recognise } from "../../formats/detect.ts";
import { classify, describeForeign, inspectAs } from "../../formats/foreign.ts";
import type { ForeignFormat, ForeignInspection } from "../../formats/format.ts";
import type { Keyset } from "../../keyset/private-keyset.ts";
import type { Cli } from "../cli.ts";
import { inspectSecrets } from "../secrets/inspect.ts";

const MAX_SSH_FILE_SIZE = 2 ** 20;

export interface Description {
  json: object;
  rows: string[][];
}

const verdict = (value: boolean | null, no = "NO"): string => (value === null ? "unknown" : value ? "yes" : no);

function rowsOf(found: ForeignInspection): string[][] {
  const { type, version, cipher, algorithms, authenticated, signed, recipients } = found;
  const rows = [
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

async function describeSshKeys(cli: Cli, input: ByteReader): Promise<Description | undefined> {
  const bytes = await input.peek(MAX_SSH_FILE_SIZE);
  const text = looseText(bytes);
  if (bytes.length === MAX_SSH_FILE_SIZE || text.includes("-----BEGIN KAON ")) return undefined;
  const { isSshKeyFile, parseSshKeys } = await import("../../formats/ssh.ts");
  if (!isSshKeyFile(bytes)) return undefined;
  const onSkip = ({ message }: Error): void => cli.terminal.warn(`skipped a key: ${message}`);
  let keysets: Keyset[] = [];
  try {
    keysets = await parseSshKeys(bytes, { publicOnly: true, onSkip });
  } catch (error) {
    // Text that only mentions a key is no damaged key file.
    if (error instanceof KaonError && !/^\s*(-{4}|ssh-|ecdsa-|sk-)/.test(text)) return undefined;
    // A PEM key locks its public part too.
    if (!hasCode(error, "PASSPHRASE_REQUIRED")) throw error;
  }
  const keys = keysets.map((keyset) => cli.keyring.describe(keyset.public));
  const kind = text.includes("PRIVATE KEY-----") ? "private" : "public";
  return {
    json: { type: `${kind}-key`, format: "ssh", postQuantum: false, keys },
    rows: [
      ["Type", `SSH or PEM ${kind} key${keys.length === 0 ? ", locked" : ""}`],
      ["Post-quantum", "NO"],
      ...keys.map(({ fingerprint, scheme }) => ["Key", `${fingerprint}, ${scheme}`]),
    ],
  };
}

/** What `inspect` says of another tool's file or key; undefined if the input is neither. It only peeks in that case. */
export async function inspectOther(
  cli: Cli,
  input: ByteReader,
  format?: ForeignFormat,
): Promise<Description | undefined> {
  const recognised = await (format ? classify(input, format, "envelope") : recognise(input));
  if (!recognised) return (await inspectSecrets(cli, input)) ?? describeSshKeys(cli, input);
  const found = await inspectAs(input, recognised);
  return { json: { ...found, headers: {} }, rows: rowsOf(found) };
}
