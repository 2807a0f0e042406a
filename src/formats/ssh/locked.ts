import { utf8 } from "../../encoding/bytes.ts";
import { quoted } from "../../encoding/text.ts";
import { type Passphrase, passphraseText } from "../../envelope/passphrase.ts";
import { KaonError } from "../../errors.ts";

/** Not normalised, since SSH and OpenSSL take the bytes as they were typed. */
export async function passphraseBytes(passphrase: Passphrase | undefined): Promise<Uint8Array> {
  const text = await passphraseText(passphrase);
  if (!text) throw new KaonError("PASSPHRASE_REQUIRED", "the key is locked; give its passphrase");
  return utf8(text);
}

export function wrongPassphrase(): KaonError {
  return new KaonError("WRONG_PASSPHRASE", "the passphrase does not unlock the key; try again");
}

export function unsupportedLock(method: string): KaonError {
  return new KaonError(
    "UNSUPPORTED",
    `the key is locked with ${quoted(method)}, which kaon does not read; lock it afresh with \`ssh-keygen -p -f FILE\``,
  );
}
