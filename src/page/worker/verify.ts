import { inlineEngine } from "../../envelope/engine.ts";
import { hasCode } from "../../errors.ts";
import type { PublicKeyset } from "../../keyset/public-keyset.ts";
import { readerOf, toStream } from "../../message/input.ts";
import { verify as verifyDetached } from "../../message/operations.ts";
import { readPacked } from "../../message/read-message.ts";
import type { Outcome } from "../protocol.ts";
import type { Fields } from "./fields.ts";
import { contentDownload, NAME_WARNING, signatureFacts } from "./findings.ts";
import { readPublicKeys } from "./keys.ts";
import { Problem } from "./problem.ts";
import { gather, readSmall, readWithProgress } from "./transfer.ts";

type Findings = Pick<Outcome, "facts" | "downloads">;

async function checkDetached(file: File, signatureFile: File, from: PublicKeyset[]): Promise<Findings> {
  const signature = await readSmall(signatureFile, "a signature");
  const { signatures } = await verifyDetached(readWithProgress(file, "Verifying"), signature, { from });
  return { facts: signatures.flatMap((found) => signatureFacts(found.keyset, found)) };
}

async function checkAttached(file: File, from: PublicKeyset[]): Promise<Findings> {
  const reader = readerOf(readWithProgress(file, "Verifying"));
  try {
    // Otherwise any text with an old signed message pasted into it would pass as signed.
    const { info, data } = await readPacked(reader, { from, refuseOtherText: true }, inlineEngine);
    const blob = await gather(toStream(data, reader, undefined));
    const { signer, signature, filename } = info;
    return {
      facts: signer && signature ? signatureFacts(signer, signature) : [],
      downloads: [{ ...contentDownload(blob, filename, file), label: "Save the signed content" }],
    };
  } catch (error) {
    if (!hasCode(error, "NOT_KAON")) throw error;
    throw new Problem("This file holds no signature. Choose its signature file too, which usually ends in .ksig.");
  }
}

export async function verify(fields: Fields): Promise<Outcome> {
  const file = fields.file("file", "the file to verify");
  const from = await readPublicKeys(fields.files("from"));
  if (from.length === 0) throw new Problem("Choose the signer's public key.");
  const [signature] = fields.files("signature");
  const findings = await (signature ? checkDetached(file, signature, from) : checkAttached(file, from));
  return { tone: "good", title: "Good signature", notes: [NAME_WARNING], ...findings };
}
