import { quoted } from "../../encoding/text.ts";
import { hasCode } from "../../errors.ts";
import { distinctKeysets } from "../../keyset/lookup.ts";
import { type ParseOptions, parseKeysets } from "../../keyset/parse.ts";
import type { Keyset, PrivateKeyset } from "../../keyset/private-keyset.ts";
import type { PublicKeyset } from "../../keyset/public-keyset.ts";
import type { Job } from "../protocol.ts";
import { explain, Problem } from "./problem.ts";
import { announce, readSmall } from "./transfer.ts";

/** `ifLocked` is what to say when the file asks for a passphrase that was not given. */
async function readKeyFile(file: File, ifLocked: string, options?: ParseOptions): Promise<Keyset[]> {
  try {
    return await parseKeysets(await readSmall(file, "a key"), options);
  } catch (error) {
    throw new Problem(`${quoted(file.name)}: ${hasCode(error, "PASSPHRASE_REQUIRED") ? ifLocked : explain(error)}`);
  }
}

export async function readPublicKeys(files: readonly File[]): Promise<PublicKeyset[]> {
  const keysets: Keyset[] = [];
  for (const file of files) {
    keysets.push(...(await readKeyFile(file, "This is locked, so it is no public key. Choose the .pub file.")));
  }
  return distinctKeysets(keysets);
}

export async function readPrivateKeys(file: File, passphrase: string | undefined): Promise<PrivateKeyset[]> {
  announce("Unlocking your key");
  const keysets = await readKeyFile(file, "This key is locked. Type its passphrase.", { passphrase });
  const keys = keysets.filter((keyset) => keyset.isPrivate);
  if (keys.length > 0) return keys;
  throw new Problem(`${quoted(file.name)}: This is a public key. Choose your private key, the file without .pub.`);
}

/** What was filled in on a form. */
export class Fields {
  readonly #entries: Job["entries"];

  constructor(entries: Job["entries"]) {
    this.#entries = entries;
  }

  /** Undefined if it is empty. */
  text(name: string): string | undefined {
    return this.#values(name).find((value) => typeof value === "string") || undefined;
  }

  files(name: string): File[] {
    // An input with no file gives one without a name.
    return this.#values(name).filter((value): value is File => value instanceof File && value.name !== "");
  }

  /** `what` completes "Choose …". */
  file(name: string, what: string): File {
    const [file] = this.files(name);
    if (!file) throw new Problem(`Choose ${what}.`);
    return file;
  }

  /** A passphrase that is being chosen, and so is typed twice. */
  newPassphrase(): string | undefined {
    const passphrase = this.text("new-passphrase");
    if (passphrase !== this.text("repeated")) throw new Problem("The two passphrases differ. Type them again.");
    return passphrase;
  }

  #values(wanted: string): FormDataEntryValue[] {
    return this.#entries.filter(([name]) => name === wanted).map(([, value]) => value);
  }
}
