import { looseText } from "../encoding/text.ts";
import type { Tool } from "./format.ts";

/** OpenFaaS's sealed secrets. They hold names and values, not a stream, so seal.ts reads them for `kaon secrets import`. */
export const seal: Tool = {
  async inspect(input) {
    const id = /^key_id: *"?([^\s"]{1,64})/m.exec(looseText(await input.peek(4096)))?.[1] ?? null;
    const recipients = [{ kem: "X25519", id }];
    return { version: "1", cipher: "XSalsa20-Poly1305", algorithms: ["X25519"], authenticated: true, recipients };
  },
};
