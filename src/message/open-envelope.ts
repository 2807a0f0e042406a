import { toHex } from "../encoding/bytes.ts";
import { peekType } from "../encoding/packet.ts";
import type { ByteReader } from "../encoding/reader.ts";
import { listSome, quoted } from "../encoding/text.ts";
import { type Envelope, readEnvelope, unlockEnvelope } from "../envelope/envelope.ts";
import { type Passphrase, passphraseIdentity, type ScryptOptions } from "../envelope/passphrase.ts";
import type { PayloadKey } from "../envelope/payload.ts";
import type { Identity, Stanza } from "../envelope/stanza.ts";
import { KaonError } from "../errors.ts";
import type { PrivateKey } from "../keyset/private-keyset.ts";
import type { PublicKeyset } from "../keyset/public-keyset.ts";
import type { CommonOptions } from "../keyset/rules.ts";
import { keysetIdentity } from "../keyset/wrapping.ts";
import type { Awaitable } from "../schemes/algorithm.ts";
import { registry as builtIn } from "../schemes/registry.ts";

/** One way into a message, as its unauthenticated header tells it. */
export interface RecipientInfo {
  /** A KEM's name, or "scrypt" for the passphrase. */
  kem: string;
  /** Null for a hidden recipient, the passphrase, or a KEM that the registry lacks. */
  id: string | null;
}

/** Offers keys for a message. They are tried as they come, so a generator unlocks no more than it must. */
export type KeyResolver = (
  recipients: readonly RecipientInfo[],
) => Awaitable<Iterable<PrivateKey> | AsyncIterable<PrivateKey>>;

export interface KeyOptions extends CommonOptions, ScryptOptions {
  keys?: readonly PrivateKey[] | KeyResolver | undefined;
  /** The message's own passphrase. It is tried after the keys. */
  passphrase?: Passphrase | undefined;
  /** The context that the message was made with. */
  context?: string | undefined;
}

export interface OpenedEnvelope {
  envelope: Envelope;
  fileKey: Uint8Array;
  payload: PayloadKey;
  /** Null if the passphrase opened it. */
  opener: PublicKeyset | null;
}

export function describeRecipient(stanza: Stanza): RecipientInfo {
  return { kem: stanza.type, id: stanza.kind === "kem" && stanza.id.length > 0 ? toHex(stanza.id) : null };
}

async function* identitiesFor(
  { stanzas }: Envelope,
  options: KeyOptions,
): AsyncGenerator<Identity & { opener: PublicKeyset | null }> {
  const { keys = [], passphrase } = options;
  if (typeof keys !== "function" && !Array.isArray(keys))
    throw new KaonError("USAGE", "`keys` must be an array or a function");
  for await (const key of typeof keys === "function" ? await keys(stanzas.map(describeRecipient)) : keys) {
    if (typeof key?.decapsulate !== "function") {
      throw new KaonError("NO_KEY", "decrypting needs a private keyset, not a public one");
    }
    yield { ...keysetIdentity(key), opener: key.public };
  }
  if (passphrase !== undefined) yield { ...passphraseIdentity(passphrase, options), opener: null };
}

function nothingFits({ stanzas }: Envelope, { passphrase }: KeyOptions): KaonError {
  if (stanzas.some(({ kind }) => kind === "scrypt")) {
    return passphrase === undefined
      ? new KaonError("PASSPHRASE_REQUIRED", "no key opens this message; give its passphrase")
      : new KaonError("WRONG_PASSPHRASE", "the passphrase does not open this message; try again");
  }
  const names = stanzas.map((stanza) =>
    stanza.kind === "unknown"
      ? `a key of the unknown KEM ${quoted(stanza.type)} (load its plugin)`
      : (describeRecipient(stanza).id ?? "a hidden recipient"),
  );
  const list = listSome([...new Set(names)], 5);
  return new KaonError(
    "NO_KEY",
    `no key at hand opens this message; it needs the private keyset of ${list}; name its file with -k`,
  );
}

/** Reads a binary envelope up to its first chunk, finds the file key and checks the MAC. */
export async function openEnvelope(reader: ByteReader, options: KeyOptions): Promise<OpenedEnvelope> {
  const { registry = builtIn, context = "" } = options;
  if ((await peekType(reader)) === "content") {
    throw new KaonError("WRONG_TYPE", "this message is not encrypted", { reason: "not_encrypted" });
  }
  const envelope = await readEnvelope(reader, registry);
  const unlocked = await unlockEnvelope(envelope, identitiesFor(envelope, options), { context, registry });
  if (!unlocked) throw nothingFits(envelope, options);
  return { envelope, fileKey: unlocked.fileKey, payload: unlocked.payload, opener: unlocked.identity.opener };
}
