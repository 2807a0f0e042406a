import { dearmorEach } from "../../encoding/armor-reader.ts";
import { type ByteReader, collect } from "../../encoding/reader.ts";
import { hasCode } from "../../errors.ts";
import { inspectAs } from "../../formats/foreign.ts";
import type { Recognised } from "../../formats/format.ts";
import { readKeyset } from "../../keyset/parse.ts";
import type { PublicKeyset } from "../../keyset/public-keyset.ts";
import { inspectPacket } from "../../message/inspect.ts";
import type { RecipientInfo } from "../../message/open-envelope.ts";
import type { Registry } from "../../schemes/registry.ts";
import type { Classified } from "./classify.ts";
import type { AuditFinding } from "./finding.ts";

/** What a header says, in one shape for every format. */
export interface Facts extends Pick<AuditFinding, "format" | "type" | "postQuantum"> {
  /** KEMs and signature algorithms. */
  keyAlgorithms: string[];
  ciphers?: string[];
  hashes?: string[];
  recipients?: RecipientInfo[];
  signers?: { algorithm: string; fingerprint: string }[];
  keysets?: PublicKeyset[];
  /** Only of a secrets document, whose members both open it and sign changes to it. */
  members?: PublicKeyset[];
  /** Only of another tool's file. */
  foreign?: { readable: boolean; migration: string; authenticated: boolean | null; signed: boolean | null };
}

const MAX_KEY_FILE_SIZE = 2 ** 23;

export const isPassphrase = (algorithm: string): boolean => /^(scrypt|passphrase|S2K|argon2\w*)$/i.test(algorithm);

const distinct = (names: readonly string[]): string[] => [...new Set(names)];

/** The passphrase hides even its algorithms. */
const lockedKey = (format: Facts["format"]): Facts => ({
  format,
  type: "private-key",
  postQuantum: null,
  keyAlgorithms: [],
});

function keyFacts(format: Facts["format"], type: Facts["type"], keysets: PublicKeyset[]): Facts {
  const keyAlgorithms = distinct(keysets.flatMap(({ scheme }) => [scheme.sign.name, scheme.kem.name]));
  return { format, type, postQuantum: keysets.every(({ scheme }) => scheme.postQuantum), keyAlgorithms, keysets };
}

async function keysetFacts(input: ByteReader, registry: Registry): Promise<Facts> {
  const keysets: PublicKeyset[] = [];
  let isPrivate = false;
  try {
    for await (const block of dearmorEach(input)) {
      const keyset = await readKeyset(block, { registry });
      keysets.push(keyset.public);
      isPrivate ||= keyset.isPrivate;
    }
  } catch (error) {
    // Another kind of block after the keys, as in a page of instructions, is no damage.
    if (keysets.length === 0 || !hasCode(error, "WRONG_TYPE", "PASSPHRASE_REQUIRED")) throw error;
  }
  return keyFacts("kaon", isPrivate ? "private-key" : "public-key", keysets);
}

async function packetFacts(input: ByteReader, registry: Registry): Promise<Facts> {
  const found = await inspectPacket(input, registry);
  const { postQuantum } = found;
  if ("keyset" in found) return keyFacts("kaon", "public-key", [found.keyset]);
  if (found.type === "envelope") {
    const { type, cipher, recipients } = found;
    const keyAlgorithms = distinct(recipients.map(({ kem }) => kem));
    return { format: "kaon", type, postQuantum, keyAlgorithms, ciphers: [cipher], recipients };
  }
  const signers = found.signatures.map(({ algorithm, fingerprint }) => ({ algorithm, fingerprint }));
  const keyAlgorithms = distinct(signers.map(({ algorithm }) => algorithm));
  const hashes = distinct(found.signatures.map(({ hash }) => hash));
  return { format: "kaon", type: found.type, postQuantum, keyAlgorithms, hashes, signers };
}

async function secretsFacts(input: ByteReader, registry: Registry): Promise<Facts> {
  const { describeSecrets } = await import("../../secrets/describe.ts");
  const { MAX_DOCUMENT_SIZE } = await import("../../secrets/layout.ts");
  const bytes = await collect(input.rest(), MAX_DOCUMENT_SIZE, "the secrets document");
  const { key, members, ciphers } = await describeSecrets(bytes, { registry });
  const algorithms = [key.scheme.kem, ...members.flatMap(({ scheme }) => [scheme.kem, scheme.sign])];
  return {
    ...{ format: "kaon", type: "secrets", ciphers, members },
    postQuantum: algorithms.every(({ postQuantum }) => postQuantum),
    keyAlgorithms: distinct(algorithms.map(({ name }) => name)),
    recipients: members.map(({ id, scheme }) => ({ kem: scheme.kem.name, id })),
  };
}

async function sshFacts(input: ByteReader, type: Facts["type"]): Promise<Facts> {
  const { parseSshKeys } = await import("../../formats/ssh.ts");
  try {
    const bytes = await collect(input.rest(), MAX_KEY_FILE_SIZE, "the key file");
    const keysets = await parseSshKeys(bytes, { publicOnly: true, onSkip: () => {} });
    const publicKeysets = keysets.map((keyset) => keyset.public);
    return keyFacts("ssh", type, publicKeysets);
  } catch (error) {
    // A PEM block may hold any algorithm, a post-quantum one too.
    if (hasCode(error, "PASSPHRASE_REQUIRED", "UNSUPPORTED")) return { ...lockedKey("ssh"), type };
    throw error;
  }
}

async function foreignFacts(input: ByteReader, recognised: Recognised): Promise<Facts> {
  const found = await inspectAs(input, recognised);
  const { format, type, postQuantum, algorithms, cipher, recipients, readable, migration, authenticated, signed } =
    found;
  const foreign = { readable, migration, authenticated, signed };
  const facts = { format, type, keyAlgorithms: algorithms, ciphers: cipher ? [cipher] : [], recipients, foreign };
  return { ...facts, postQuantum: type === "content" && signed === false ? null : postQuantum };
}

export async function factsOf(input: ByteReader, found: Classified, registry: Registry): Promise<Facts> {
  if (found.format === "ssh") return sshFacts(input, found.type);
  if (found.format !== "kaon") return foreignFacts(input, found);
  if (found.type === "secrets") return secretsFacts(input, registry);
  if (found.type === "locked keyset") {
    // A label is only text: if a key opens it, it is a message.
    const facts = await packetFacts(input, registry);
    return facts.keyAlgorithms.every(isPassphrase) ? lockedKey("kaon") : facts;
  }
  return found.type.endsWith("keyset") ? keysetFacts(input, registry) : packetFacts(input, registry);
}
