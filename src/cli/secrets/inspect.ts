import { type ByteReader, collect } from "../../encoding/reader.ts";
import { describeKey } from "../../keyset/rules.ts";
import { MAX_DOCUMENT_SIZE } from "../../secrets/layout.ts";
import { isSecretsDocument, RECOGNITION_SIZE } from "../../secrets/recognise.ts";
import type { Cli } from "../cli.ts";
import type { Description } from "../foreign/inspect.ts";

/** What `inspect` says of a secrets document; undefined if the input is none. It only peeks in that case. */
export async function inspectSecrets(cli: Cli, input: ByteReader): Promise<Description | undefined> {
  if (!isSecretsDocument(await input.peek(RECOGNITION_SIZE))) return undefined;
  const { describeSecrets } = await import("../../secrets/describe.ts");
  const { key, members, names } = await describeSecrets(
    await collect(input.rest(), MAX_DOCUMENT_SIZE, "the document"),
    cli.common,
  );
  const postQuantum = [key, ...members].every(({ scheme }) => scheme.kem.postQuantum);
  const recipients = members.map(({ scheme, id }) => ({ kem: scheme.kem.name, id }));
  return {
    json: { type: "secrets", format: "kaon", postQuantum, recipients, names },
    rows: [
      ["Type", "kaon secrets document"],
      ["Post-quantum", postQuantum ? "yes" : "NO"],
      ...members.map((member) => ["Claimed member", describeKey(member)]),
      ["Values", String(names.length)],
    ],
  };
}
