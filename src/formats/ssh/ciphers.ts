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

/** A cipher that `ssh-keygen -Z` can lock a key with. Sizes are in bytes. */
interface Suite {
  keySize: number;
  ivSize: number;
  blockSize: number;
  tagSize: number;
  /** `sealed` ends with the tag, if there is one. */
  decrypt(key: Uint8Array, iv: Uint8Array, sealed: Uint8Array): Promise<Uint8Array>;
}

const CHACHA: Suite = {
  keySize: 64,
  ivSize: 0,
  blockSize: 8,
  tagSize: 16,
  // The tag is not needed: whatever comes out is used only if it gives the file's public key.
  async decrypt(key, _iv, sealed) {
    const { chacha20orig } = await import("@noble/ciphers/chacha.js");
    return chacha20orig(key.subarray(0, 32), new Uint8Array(8), sealed.subarray(0, -16), undefined, 1);
  },
};

export function suiteOf(name: string): Suite {
  if (name === "chacha20-poly1305@openssh.com") return CHACHA;
  const [, bits, mode = "gcm"] = /^aes(128|192|256)-(?:(ctr|cbc)|gcm@openssh\.com)$/.exec(name) ?? [];
  if (!bits) throw unsupportedLock(name);
  return {
    keySize: Number(bits) / 8,
    blockSize: 16,
    ...(mode === "gcm" ? { ivSize: 12, tagSize: 16 } : { ivSize: 16, tagSize: 0 }),
    async decrypt(key, iv, sealed) {
      const { cbc, ctr, gcm } = await import("@noble/ciphers/aes.js");
      if (mode === "ctr") return ctr(key, iv).decrypt(sealed);
      if (mode === "cbc") return cbc(key, iv, { disablePadding: true }).decrypt(sealed);
      try {
        return gcm(key, iv).decrypt(sealed);
      } catch {
        throw wrongPassphrase();
      }
    },
  };
}
