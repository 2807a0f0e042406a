import { inlineEngine } from "../../envelope/engine.ts";
import { hasCode } from "../../errors.ts";
import { generateKeyset } from "../../keyset/generate.ts";
import type { PrivateKeyset } from "../../keyset/private-keyset.ts";
import type { PublicKeyset } from "../../keyset/public-keyset.ts";
import { readerOf, toStream } from "../../message/input.ts";
import { decryptStream, encryptStream, verify as verifyDetached } from "../../message/operations.ts";
import { readPacked } from "../../message/read-message.ts";
import type { Outcome } from "../protocol.ts";
import type { Fields } from "./fields.ts";
import { readPrivateKeys, readPublicKeys } from "./fields.ts";
import { contentDownload, keyFacts, NAME_WARNING, signatureFacts } from "./findings.ts";
import { Problem } from "./problem.ts";
import { announce, gather, readSmall, readWithProgress, textBlob } from "./transfer.ts";

function fileStem(name: string): string {
  const words = name.toLowerCase().match(/[\p{L}\p{M}\p{N}]{1,20}/gu) ?? ["my"];
  return words.slice(0, 3).join("-");
}

export async function makeKey(fields: Fields): Promise<Outcome> {
  const name = fields.text("name")?.trim();
  if (!name) throw new Problem("Type your name.");
  const passphrase = fields.newPassphrase();
  if (!passphrase) throw new Problem("Choose a passphrase, and type it twice.");

  announce("Making your key");
  const keyset = await generateKeyset({ name, email: fields.text("email")?.trim() || null });
  const locked = await keyset.export({ passphrase });
  const stem = fileStem(name);
  return {
    tone: "good",
    title: "Your key is ready: save both files",
    facts: keyFacts("Name", keyset.public),
    notes: [
      "Send the public key to anyone who should encrypt to you, and read them the fingerprint.",
      "Keep the private key to yourself, with a backup. This page keeps no copy, and nobody can recover the key or its passphrase.",
    ],
    downloads: [
      { label: "Save the private key", name: `${stem}.key`, blob: await textBlob(locked) },
      { label: "Save the public key", name: `${stem}.key.pub`, blob: await textBlob(keyset.public.export()) },
    ],
  };
}

async function signingKey(fields: Fields): Promise<PrivateKeyset | undefined> {
  const passphrase = fields.text("passphrase");
  if (fields.files("key").length === 0 && !passphrase) return undefined;
  const [key, ...others] = await readPrivateKeys(fields.file("key", "the private key to sign with"), passphrase);
  if (others.length > 0) throw new Problem("That file holds several private keys. Choose one with a single key.");
  return key;
}

export async function encrypt(fields: Fields): Promise<Outcome> {
  const file = fields.file("file", "the file to encrypt");
  const passphrase = fields.newPassphrase();
  const to = await readPublicKeys(fields.files("to"));
  if (to.length === 0 && !passphrase) throw new Problem("Choose a recipient's public key, or add a passphrase.");
  const signWith = await signingKey(fields);

  announce("Encrypting");
  const hints = { filename: file.name, mtime: Math.floor(file.lastModified / 1000) };
  const armor = fields.text("armor") !== undefined;
  const options = { to, passphrase, signWith, armor, ...hints };
  const blob = await gather(await encryptStream(readWithProgress(file, "Encrypting"), options));
  return {
    tone: "good",
    title: signWith ? "Encrypted and signed" : "Encrypted",
    facts: [
      ...to.flatMap((keyset) => keyFacts("For", keyset)),
      ...(passphrase ? [{ label: "For", value: "Anyone who knows the passphrase" }] : []),
      ...(signWith ? keyFacts("Signed by", signWith.public) : []),
    ],
    notes: to.length > 0 ? [NAME_WARNING] : [],
    downloads: [{ label: "Save the encrypted file", name: `${file.name}.kaon${armor ? ".txt" : ""}`, blob }],
  };
}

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
