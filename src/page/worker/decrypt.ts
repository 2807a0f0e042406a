import { decryptStream } from "../../message/operations.ts";
import type { Outcome } from "../protocol.ts";
import type { Fields } from "./fields.ts";
import { contentDownload, NAME_WARNING, signatureFacts } from "./findings.ts";
import { readPrivateKeys, readPublicKeys } from "./keys.ts";
import { gather, readWithProgress } from "./transfer.ts";

export async function decrypt(fields: Fields): Promise<Outcome> {
  const file = fields.file("file", "the encrypted file");
  const passphrase = fields.text("passphrase");
  const from = await readPublicKeys(fields.files("from"));
  const [keyFile] = fields.files("key");
  const keys = keyFile ? await readPrivateKeys(keyFile, passphrase) : [];

  const options = { keys, passphrase, signers: keys, from: from.length > 0 ? from : undefined };
  const opened = await decryptStream(readWithProgress(file, "Decrypting"), options);
  const downloads = [contentDownload(await gather(opened.data), opened.filename, file)];
  const { signer, signature, forwarded } = opened;
  if (!signer || !signature) {
    const notes = ["The file is intact, but nothing shows who sent it."];
    return { tone: "caution", title: "Decrypted, but not signed", notes, downloads };
  }
  const warnings = forwarded ? ["The signer encrypted this to another key, and someone passed it on to yours."] : [];
  return {
    tone: forwarded ? "caution" : "good",
    title: forwarded ? "Decrypted, but forwarded" : "Decrypted, with a good signature",
    facts: signatureFacts(signer, signature),
    notes: [...warnings, NAME_WARNING],
    downloads,
  };
}
