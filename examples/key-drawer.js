// A kaon plugin with a key source: `drawer:NAME` is the 32 random bytes in the file NAME of the folder $KEY_DRAWER.
// It wraps file keys with AES key wrap (RFC 3394), where a plugin for a device or a service would call that instead.
import { createCipheriv, createDecipheriv } from "node:crypto";
import { readFile } from "node:fs/promises";
import { join } from "node:path";

const TYPE = "example.org/drawer";
const DEFAULT_IV = Buffer.alloc(8, 0xa6);

async function secretOf(name) {
  if (!process.env.KEY_DRAWER) throw new Error("KEY_DRAWER is not set");
  const secret = await readFile(join(process.env.KEY_DRAWER, name));
  if (secret.length !== 32) throw new Error(`the key ${name} is not 32 bytes long`);
  return secret;
}

/** @type {import("kaon/node").KeySource[]} */
export const keySources = [
  {
    scheme: "drawer",

    resolve(word) {
      const name = word.slice("drawer:".length);
      if (!/^\w[\w.-]*$/.test(name)) throw new Error("write drawer:NAME");
      return {
        type: TYPE,
        name,
        async wrap(fileKey) {
          const cipher = createCipheriv("id-aes256-wrap", await secretOf(name), DEFAULT_IV);
          return [[TYPE, name, Buffer.concat([cipher.update(fileKey), cipher.final()])]];
        },
        async unwrap(stanzas) {
          const [, , wrapped] = stanzas.find((stanza) => stanza[0] === TYPE && stanza[1] === name) ?? [];
          if (!(wrapped instanceof Uint8Array)) return undefined;
          const decipher = createDecipheriv("id-aes256-wrap", await secretOf(name), DEFAULT_IV);
          try {
            return Buffer.concat([decipher.update(wrapped), decipher.final()]);
          } catch {
            return undefined;
          }
        },
      };
    },
  },
];
