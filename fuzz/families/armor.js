import assert from "node:assert";
import { dearmor } from "../../dist/lib/encoding/armor-reader.js";
import { ByteReader, collect } from "../../dist/lib/encoding/reader.js";
import { inspect, pack, sign } from "../../dist/lib/index.js";
import { fixedKey, inPieces } from "../fixtures.js";
import { mutateText } from "../mutate.js";

const read = async (reader) => collect((await dearmor(reader)).rest(), 2 ** 22, "it");

export default async function () {
  const message = await pack("x".repeat(200), { armor: true });
  const signature = await sign("", { key: await fixedKey(1), armor: true });
  const mail = `Hello,\r\n${message.replace(/^/gm, "> ")}\r\nBye`;
  const escaped = [
    JSON.stringify(signature),
    encodeURIComponent(message),
    message.replace(/=/g, "=3D").replace(/.{40}/g, "$&=\n"),
  ];
  return {
    seeds: [message, mail, ...escaped, signature + signature, Buffer.from(`\ufeff${message}`, "utf16le")],
    mutate: mutateText,
    async run(input) {
      const results = await Promise.allSettled([
        read(ByteReader.of(input)),
        read(ByteReader.from(inPieces(input))),
        inspect(input),
      ]);
      const errors = results.flatMap(({ reason }) => reason ?? []);
      assert.deepStrictEqual(
        results[0].value,
        results[1].value,
        "the result does not depend on how the input is split",
      );
      if (errors.length > 0) throw errors.find((error) => error.name !== "KaonError") ?? errors[0];
    },
  };
}
