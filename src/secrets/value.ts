import { primitives } from "#primitives";
import { toHex } from "../encoding/bytes.ts";
import type { Pairs } from "../encoding/pairs.ts";
import { ByteReader, collect } from "../encoding/reader.ts";
import { inlineEngine } from "../envelope/engine.ts";
import { type Envelope, readEnvelope, sealEnvelope, unlockEnvelope } from "../envelope/envelope.ts";
import { type PayloadKey, transformChunks } from "../envelope/payload.ts";
import { checkLimit, hasCode, KaonError } from "../errors.ts";
import type { PrivateKey } from "../keyset/private-keyset.ts";
import type { PublicKeyset } from "../keyset/public-keyset.ts";
import { keysetIdentity } from "../keyset/wrapping.ts";
import { admit, type MessageInfo, type UnpackOptions } from "../message/admit.ts";
import { readContentHead } from "../message/content-header.ts";
import type { OpenedEnvelope } from "../message/open-envelope.ts";
import { readContent } from "../message/read-message.ts";
import { type PackOptions, planEnvelope, type RecipientOptions, writeContent } from "../message/write-message.ts";
import type { Registry } from "../schemes/registry.ts";
import { TAG_SIZE } from "../schemes/symmetric.ts";
import { damaged, fromBase64, MAX_DOCUMENT_SIZE } from "./layout.ts";

export const MAX_VALUE_SIZE = 2 ** 23;
const VERSION_SIZE = 8;
const MAX_REPLACED = 32;
const VERSIONS = new RegExp(`^[0-9a-f]{16}( [0-9a-f]{16}){0,${MAX_REPLACED}}$`);

/** A value's message, as far as it can be read without a key. */
export interface StoredValue {
  envelope: Envelope;
  chunks: Uint8Array;
  /** The id of the document keyset that it is encrypted to. */
  keyId: string;
  /** Drawn at random when the value is set, and kept when it is encrypted again. */
  version: string;
  /** The versions that it came after, the latest first. */
  replaces: string[];
  /** The fingerprint of the key that it says it is signed by. Only the signature inside proves that. */
  signer: string | undefined;
}

/** The content packet of a value, signature included, and the envelope that it came out of. */
export interface Unwrapped {
  packet: Uint8Array;
  opened: OpenedEnvelope;
}

/** Ties a value to one name in one document. */
export const valueContext = (id: string, name: string): string => `kaon/1 secrets value ${id} ${name}`;

export async function readStoredValue(message: string, registry: Registry): Promise<StoredValue> {
  const bytes = fromBase64(message);
  const envelope = await readEnvelope(ByteReader.of(bytes), registry);
  const [slot, ...others] = envelope.slots;
  const versions = envelope.pairs.find(([name]) => name === "versions")?.[1] ?? "";
  if ((slot?.kind !== "keyset" && slot?.kind !== "hidden") || others.length > 0 || !VERSIONS.test(versions)) {
    throw damaged("this message is not one of its values");
  }
  const chunks = bytes.subarray(envelope.head.length + envelope.mac.length);
  const signer = envelope.pairs.find(([name, value]) => name === "signer" && /^[0-9a-f]{64}$/.test(value))?.[1];
  const [version = "", ...replaces] = versions.split(" ");
  return { envelope, chunks, keyId: slot.info.id ?? "", version, replaces, signer };
}

/** Puts a content packet, old or new, in an envelope to the document's key. */
export async function wrapValue(
  packet: ByteReader,
  pairs: Pairs,
  key: PublicKeyset,
  { registry, policy, now, signal, cipher, context }: RecipientOptions,
): Promise<Uint8Array> {
  const plan = planEnvelope({ registry, policy, now, signal, cipher, context, to: [key] });
  return collect(await sealEnvelope(packet, { ...plan, pairs }, inlineEngine), MAX_DOCUMENT_SIZE, "a value");
}

export async function sealValue(
  data: Uint8Array,
  replaces: readonly string[],
  key: PublicKeyset,
  options: RecipientOptions & Pick<PackOptions, "signWith">,
): Promise<Uint8Array> {
  const { registry, policy, now, signal, signWith, context } = options;
  const versions = [toHex(primitives.randomBytes(VERSION_SIZE)), ...replaces.slice(0, MAX_REPLACED)];
  // The signature is under the encryption, and whoever lists or audits the document has no key.
  const signer: Pairs = signWith?.public ? [["signer", signWith.public.fingerprint]] : [];
  const pairs: Pairs = [["versions", versions.join(" ")], ...signer];
  // No audience: the context says where the value belongs, and the key will change under the signature.
  const layer = { pairs, audience: null };
  const packOptions = { registry, policy, now, signal, signWith, context };
  return wrapValue(await writeContent(ByteReader.of(data), packOptions, layer, inlineEngine), pairs, key, options);
}

/** All in one run: for a short value, setting up a stream would cost more than the cryptography. */
function openChunks(input: Uint8Array, payload: PayloadKey): Uint8Array | undefined {
  const unit = payload.chunkSize + TAG_SIZE;
  if (input.length % unit < TAG_SIZE) return undefined;
  const output = new Uint8Array(input.length - Math.ceil(input.length / unit) * TAG_SIZE);
  const failed = transformChunks({ ...payload, direction: "open", firstIndex: 0, last: true, input, output });
  return failed === null ? output : undefined;
}

export async function unwrapValue(
  { envelope, chunks }: StoredValue,
  key: PrivateKey,
  options: { context: string; registry: Registry },
): Promise<Unwrapped> {
  const unlocked = await unlockEnvelope(envelope, [keysetIdentity(key)], options).catch((error) => {
    if (!hasCode(error, "DAMAGED")) throw error;
  });
  const packet = unlocked && openChunks(chunks, unlocked.payload);
  if (unlocked && packet) return { packet, opened: { ...unlocked, envelope, openers: [key.public], warnings: [] } };
  throw new KaonError(
    "DAMAGED",
    "it was altered, or moved here from another name; restore it from git, or set it again",
  );
}

export async function readValue(
  { packet, opened }: Unwrapped,
  options: UnpackOptions,
): Promise<{ data: Uint8Array; info: MessageInfo }> {
  const header = await readContentHead(ByteReader.of(packet));
  // A small document must not be able to inflate.
  if (header.compression) throw damaged("a value is compressed");
  if (!header.signing) {
    checkLimit("the size of the value", packet.length - header.head.length, MAX_VALUE_SIZE);
    return { info: await admit(header, opened, options), data: packet.slice(header.head.length) };
  }
  const { info, data } = await readContent(ByteReader.of(packet), opened, options, inlineEngine);
  return { info, data: await collect(data, MAX_VALUE_SIZE, "the value") };
}
