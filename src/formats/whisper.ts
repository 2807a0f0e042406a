import { ByteReader } from "../encoding/reader.ts";
import { orUndefined } from "./borrowed-crypto.ts";
import type { Tool } from "./format.ts";
import { migrationVia } from "./format.ts";
import { ED25519_WRAP_SIZE, readHeader } from "./whisper/header.ts";

/** The file does not name a recipient's algorithm, but the size of the wrapped key gives it away. */
function kemOf({ length }: Uint8Array): string {
  if (length === ED25519_WRAP_SIZE) return "X25519";
  return length <= 96 ? "P-256" : length <= 128 ? "P-384" : length <= 164 ? "P-521" : "RSA-OAEP";
}

/** ysmood/whisper: AES-OFB with no MAC, to SSH keys. Formats 9 and 10 are recognised, and not read. */
export const whisper: Tool = {
  provesSender: true,

  confirm: async (head) => (await orUndefined(() => readHeader(ByteReader.of(head)))) && "envelope",

  async inspect(input) {
    const { version, signed, recipients } = await readHeader(input);
    const migration = migrationVia("whisper -p OLDKEY", "whisper");
    return {
      version: String(version),
      cipher: version === 8 ? "AES-OFB" : "AES-CTR",
      algorithms: [...new Set(recipients.map(({ wrapped }) => kemOf(wrapped)))],
      authenticated: false,
      signed,
      recipients: recipients.map(({ hash, wrapped }) => ({ kem: kemOf(wrapped), id: hash })),
      ...(version !== 8 && { readable: false, migration }),
    };
  },

  decrypt: async (...parameters) => (await import("./whisper/decrypt.ts")).decrypt(...parameters),
};
