import { dearmorEach } from "../encoding/armor-reader.ts";
import { peekType } from "../encoding/packet.ts";
import type { ByteReader } from "../encoding/reader.ts";
import { readEnvelope } from "../envelope/envelope.ts";
import type { RecipientInfo } from "../envelope/stanza.ts";
import { readKeyset } from "../keyset/parse.ts";
import type { PublicKeyset } from "../keyset/public-keyset.ts";
import { isPostQuantum } from "../keyset/recipients.ts";
import type { CommonOptions } from "../keyset/rules.ts";
import type { KeyAlgorithm } from "../schemes/algorithm.ts";
import { registry as builtIn, type Registry } from "../schemes/registry.ts";
import { readContentHead } from "./content-header.ts";
import { type DetachedSignature, readSignaturePackets } from "./detached.ts";
import { type Input, readerOf } from "./input.ts";
import type { Signing } from "./signing.ts";

/** A signature as its header describes it. Nothing here has been verified. */
export interface ClaimedSignature {
  fingerprint: string;
  algorithm: string;
  hash: string;
  time: number;
  purpose?: string;
  comment?: string | null;
}

/** `postQuantum` is null where an algorithm is not in the registry, or where there is none to judge. */
export type Inspection = { postQuantum: boolean | null } & (
  | {
      type: "envelope";
      cipher: string;
      chunkSize: number;
      /** A quorum's holders are among them, each with its `threshold`. */
      recipients: RecipientInfo[];
      /** Only if it has one: it takes `threshold` of the `holders`. */
      quorum?: { threshold: number; holders: RecipientInfo[] };
      headers: Record<string, string>;
    }
  | {
      type: "content";
      filename: string | null;
      mtime: number | null;
      compression: string | null;
      headers: Record<string, string>;
      signatures: ClaimedSignature[];
    }
  | { type: "signature"; signatures: ClaimedSignature[] }
  | { type: "public-keyset" | "private-keyset"; keyset: PublicKeyset }
);

/** One classical algorithm decides; an unknown one leaves the question open. */
function allPostQuantum(known: readonly KeyAlgorithm[], names: readonly string[]): boolean | null {
  const verdicts = [...new Set(names)].map((name) => known.find((algorithm) => algorithm.name === name)?.postQuantum);
  if (verdicts.includes(false)) return false;
  return verdicts.includes(undefined) ? null : true;
}

function describeSignatures(signings: readonly (Signing | DetachedSignature)[], registry: Registry) {
  const signatures = signings.map((signing): ClaimedSignature => {
    const { fingerprint, signName: algorithm, hash, time } = signing;
    const detached = "purpose" in signing && { purpose: signing.purpose, comment: signing.comment };
    return { fingerprint, algorithm, hash, time, ...detached };
  });
  const names = signatures.map(({ algorithm }) => algorithm);
  return { signatures, postQuantum: names.length > 0 ? allPostQuantum(registry.signs, names) : null };
}

/** Reads headers only. A locked private keyset shows as an envelope with a passphrase. */
export async function inspectPacket(input: ByteReader, registry: Registry): Promise<Inspection> {
  const detached: DetachedSignature[] = [];
  for await (const reader of dearmorEach(input)) {
    const type = detached.length > 0 ? "signature" : await peekType(reader);
    if (type === "signature") {
      await readSignaturePackets(reader, detached);
    } else if (type === "envelope") {
      const { cipherName: cipher, chunkLog, slots, pairs } = await readEnvelope(reader, registry);
      const recipients = slots.map(({ info }) => info);
      const holders = recipients.filter(({ threshold }) => threshold);
      const threshold = holders[0]?.threshold;
      return {
        ...{ type, cipher, postQuantum: isPostQuantum(recipients, registry), chunkSize: 2 ** chunkLog, recipients },
        ...(threshold && { quorum: { threshold, holders } }),
        headers: Object.fromEntries(pairs),
      };
    } else if (type === "content") {
      const { filename, mtime, compression, pairs, signing } = await readContentHead(reader);
      const headers = Object.fromEntries(pairs);
      return { type, filename, mtime, compression, headers, ...describeSignatures(signing ? [signing] : [], registry) };
    } else {
      const { isPrivate, public: keyset } = await readKeyset(reader, { registry });
      return { type: isPrivate ? "private-keyset" : "public-keyset", keyset, postQuantum: keyset.scheme.postQuantum };
    }
  }
  return { type: "signature", ...describeSignatures(detached, registry) };
}

/**
 * Describes any kaon file from its headers, without a key. Only a keyset's statements are verified: whatever a
 * message or a signature says here may be forged.
 *
 * @example
 * const found = await inspect(sealed);
 * if (found.type === "envelope") console.log(found.recipients);
 */
export async function inspect(input: Input, options: CommonOptions = {}): Promise<Inspection> {
  const reader = readerOf(input, options.signal);
  try {
    return await inspectPacket(reader, options.registry ?? builtIn);
  } finally {
    await reader.close();
  }
}
