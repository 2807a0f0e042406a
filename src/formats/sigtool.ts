import { looseText } from "../encoding/text.ts";
import type { Tool } from "./format.ts";
import { readHeader } from "./sigtool/header.ts";

/** opencoff/sigtool, formats 2 to 4. Every key is Ed25519, and is converted to X25519 for encryption. */
export const sigtool: Tool = {
  provesSender: true,

  async inspect(input, type) {
    if (type !== "envelope") {
      const isYaml = /^(pk|esk|pkhash): /m.test(looseText(await input.peek(4096)));
      return { version: isYaml ? "2 or 3" : "4", algorithms: ["Ed25519"] };
    }
    const { version, recipients } = await readHeader(input);
    return {
      version: String(version),
      cipher: "AES-256-GCM",
      algorithms: ["X25519"],
      authenticated: true,
      signed: null,
      recipients: recipients.map(() => ({ kem: "X25519", id: null })),
    };
  },

  decrypt: async (...parameters) => (await import("./sigtool/decrypt.ts")).decrypt(...parameters),
  verifyDetached: async (...parameters) => (await import("./sigtool/signatures.ts")).verifyDetached(...parameters),
};
