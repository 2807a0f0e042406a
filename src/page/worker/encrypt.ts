import type { PrivateKeyset } from "../../keyset/private-keyset.ts";
import { encryptStream } from "../../message/operations.ts";
import type { Outcome } from "../protocol.ts";
import type { Fields } from "./fields.ts";
import { keyFacts, NAME_WARNING } from "./findings.ts";
import { readPrivateKeys, readPublicKeys } from "./keys.ts";
import { Problem } from "./problem.ts";
import { announce, gather, readWithProgress } from "./transfer.ts";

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
