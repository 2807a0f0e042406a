import { inlineEngine } from "../envelope/engine.ts";
import { type Input, toStream } from "./input.ts";
import { gather, type SizeOptions, start } from "./operations.ts";
import { type RekeyInfo, type RekeyOptions, rekeyMessage } from "./rekey.ts";

/**
 * Encrypts a message to other recipients, or with another cipher. The content's bytes are kept, so the sender's
 * signature still verifies; only `resign` checks it. Armor stays armor, as UTF-8.
 *
 * @example
 * const { data } = await rekey(sealed, { keys: [bob], to: [bobsNewKey.public] });
 */
export function rekey(message: Input, options: RekeyOptions & SizeOptions): Promise<RekeyInfo & { data: Uint8Array }> {
  return start(message, options, async (reader) => {
    const { info, data } = await rekeyMessage(reader, options, inlineEngine);
    return { ...info, data: await gather(data, options) };
  });
}

/**
 * `rekey` in constant memory. Keep the old message until the stream has ended without an error.
 *
 * @example
 * const { data } = await rekeyStream(response.body, { keys: [bob], add: [carol.public] });
 * await data.pipeTo(destination);
 */
export function rekeyStream(
  message: Input,
  options: RekeyOptions,
): Promise<RekeyInfo & { data: ReadableStream<Uint8Array> }> {
  return start(message, options, async (reader) => {
    const { info, data } = await rekeyMessage(reader, options, inlineEngine);
    return { ...info, data: toStream(data, reader, options.signal) };
  });
}
