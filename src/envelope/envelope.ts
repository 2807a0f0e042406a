import { primitives } from "#primitives";
import { concat, equalBytes, u8 } from "../encoding/bytes.ts";
import { encodeHead, readHead } from "../encoding/packet.ts";
import { type Pairs, readPairs } from "../encoding/pairs.ts";
import type { ByteReader, Pieces } from "../encoding/reader.ts";
import { checkNotAborted, KaonError } from "../errors.ts";
import { kdf } from "../primitives/kdf.ts";
import type { Cipher } from "../schemes/algorithm.ts";
import { lookUpStored, type Registry } from "../schemes/registry.ts";
import type { Engine } from "./engine.ts";
import { type PayloadKey, sealPayload } from "./payload.ts";
import {
  checkStanzaCount,
  checkStanzaIds,
  FILE_KEY_SIZE,
  type Identity,
  type Recipient,
  readStanzas,
  type Stanza,
  stanzaValues,
} from "./stanza.ts";

export const CHUNK_LOG = { min: 12, max: 24, default: 18 };
const SALT_SIZE = 32;
const MAC_SIZE = 32;

export interface EnvelopeHeader {
  cipherName: string;
  chunkLog: number;
  salt: Uint8Array;
  stanzas: readonly Stanza[];
  pairs: Pairs;
}

/** What precedes an envelope's chunks. None of it is authentic until `unlockEnvelope` has returned. */
export interface Envelope extends EnvelopeHeader {
  head: Uint8Array;
  mac: Uint8Array;
}

function headerMac(fileKey: Uint8Array, context: string, head: Uint8Array): Uint8Array {
  return primitives.hmac("SHA-256", kdf(fileKey, 32, "kaon/1 header", context), head);
}

function payloadKey(header: EnvelopeHeader, cipher: Cipher, fileKey: Uint8Array, context: string): PayloadKey {
  const key = kdf(fileKey, 32, "kaon/1 payload", header.salt, cipher.name, u8(header.chunkLog), context);
  return { cipher, key, chunkSize: 2 ** header.chunkLog };
}

/** `head ‖ mac`. With the same file key and more stanzas, it fits the chunks that are already there. */
export function encodeEnvelopeStart(header: EnvelopeHeader, fileKey: Uint8Array, context: string): Uint8Array {
  const { cipherName, chunkLog, salt, stanzas, pairs } = header;
  checkStanzaCount(stanzas.length);
  checkStanzaIds(stanzas);
  const head = encodeHead("envelope", [cipherName, chunkLog, salt, stanzas.map(stanzaValues), pairs]);
  return concat([head, headerMac(fileKey, context, head)]);
}

export interface SealParameters {
  recipients: readonly Recipient[];
  cipher: Cipher;
  context: string;
  pairs?: Pairs;
  chunkLog?: number | undefined;
  signal?: AbortSignal | undefined;
}

/** Wraps a new file key for every recipient before it resolves; `packet` is read only as the result is. */
export async function sealEnvelope(packet: ByteReader, parameters: SealParameters, engine: Engine): Promise<Pieces> {
  const { recipients, cipher, context, pairs = [], chunkLog = CHUNK_LOG.default } = parameters;
  if (recipients.length === 0) throw new KaonError("USAGE", "nobody could open this; give a recipient or a passphrase");
  checkStanzaCount(recipients.length);
  const fileKey = primitives.randomBytes(FILE_KEY_SIZE);
  const stanzas: Stanza[] = [];
  for (const recipient of recipients) {
    checkNotAborted(parameters.signal);
    stanzas.push(await recipient.wrap(fileKey));
  }

  const header = { cipherName: cipher.name, chunkLog, salt: primitives.randomBytes(SALT_SIZE), stanzas, pairs };
  const start = encodeEnvelopeStart(header, fileKey, context);
  return (async function* () {
    yield start;
    yield* sealPayload(packet, payloadKey(header, cipher, fileKey, context), engine);
  })();
}

/** Reads up to the first chunk. It needs no key. */
export async function readEnvelope(reader: ByteReader, registry: Registry): Promise<Envelope> {
  const { bytes: head, fields } = await readHead(reader, "envelope");
  return {
    head,
    cipherName: fields.str(),
    chunkLog: fields.int(CHUNK_LOG.min, CHUNK_LOG.max),
    salt: fields.bin(SALT_SIZE),
    stanzas: readStanzas(fields.array(), registry),
    pairs: readPairs(fields.array()),
    mac: await reader.take(MAC_SIZE, "the envelope header"),
  };
}

interface Unlocked<I extends Identity> {
  identity: I;
  fileKey: Uint8Array;
  payload: PayloadKey;
}

/** Tries each identity in turn, and checks the MAC with the first that fits. Undefined means that none does. */
export async function unlockEnvelope<I extends Identity>(
  envelope: Envelope,
  identities: Iterable<I> | AsyncIterable<I>,
  { context, registry }: { context: string; registry: Registry },
): Promise<Unlocked<I> | undefined> {
  const cipher = lookUpStored(registry.ciphers, envelope.cipherName, "cipher");
  for await (const identity of identities) {
    const fileKey = await identity.unwrap(envelope.stanzas);
    if (!fileKey) continue;
    if (!equalBytes(envelope.mac, headerMac(fileKey, context, envelope.head))) {
      throw new KaonError(
        "DAMAGED",
        "the header was altered or the context differs; check the context, or get a fresh copy",
      );
    }
    return { identity, fileKey, payload: payloadKey(envelope, cipher, fileKey, context) };
  }
  return undefined;
}
