// What the headers of kaon's own files say, and of the SSH keys that it takes as keysets.

import { dearmorEach } from "../encoding/armor-reader.ts";
import { type ByteReader, collect } from "../encoding/reader.ts";
import { looseText } from "../encoding/text.ts";
import { hasCode, type KaonError } from "../errors.ts";
import { readKeyset } from "../keyset/parse.ts";
import type { PublicKeyset } from "../keyset/public-keyset.ts";
import { type Inspection, inspectPacket, inspectSignedText } from "../message/inspect.ts";
import type { Registry } from "../schemes/registry.ts";
import type { Claim, DescribeOptions, Facts, Reader } from "./format.ts";

const MAX_KEY_FILE_SIZE = 2 ** 23;
const MAX_TEXT_WITH_KEYS = 2 ** 20;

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

function packetFacts(found: Inspection): Facts {
  const { postQuantum } = found;
  if ("keyset" in found) return keyFacts("kaon", "public-key", [found.keyset]);
  if (found.type === "envelope") {
    const { type, cipher, recipients } = found;
    const keyAlgorithms = distinct(recipients.map(({ kem }) => kem));
    return { format: "kaon", type, postQuantum, keyAlgorithms, ciphers: [cipher], recipients };
  }
  if (found.type === "team") return { format: "kaon", type: "team", postQuantum, keyAlgorithms: found.algorithms };
  const signers = found.signatures.map(({ algorithm, fingerprint }) => ({ algorithm, fingerprint }));
  const keyAlgorithms = distinct(signers.map(({ algorithm }) => algorithm));
  const hashes = distinct(found.signatures.map(({ hash }) => hash));
  return { format: "kaon", type: found.type, postQuantum, keyAlgorithms, hashes, signers };
}

async function secretsFacts(input: ByteReader, registry: Registry): Promise<Facts> {
  const { describeSecrets } = await import("../secrets/describe.ts");
  const { MAX_DOCUMENT_SIZE } = await import("../secrets/layout.ts");
  const bytes = await collect(input.rest(), MAX_DOCUMENT_SIZE, "the secrets document");
  const { key, members, ciphers, names, signers, everyone } = await describeSecrets(bytes, { registry });
  const algorithms = [key.scheme.kem, ...members.flatMap(({ scheme }) => [scheme.kem, scheme.sign])];
  return {
    ...{ format: "kaon", type: "secrets", ciphers, members, names },
    signers: signers.map((fingerprint) => ({
      fingerprint,
      algorithm: everyone.get(fingerprint)?.scheme.sign.name ?? "unknown",
    })),
    postQuantum: algorithms.every(({ postQuantum }) => postQuantum),
    keyAlgorithms: distinct(algorithms.map(({ name }) => name)),
    recipients: members.map(({ id, scheme }) => ({ kem: scheme.kem.name, id })),
  };
}

export const packets: Reader = {
  async describe(input, { type, packet }, { registry }) {
    if (packet?.endsWith("keyset")) return keysetFacts(input, registry);
    const facts = packetFacts(await inspectPacket(input, registry));
    // A label is only text: if a key opens it, it is a message.
    return type === "private-key" && facts.keyAlgorithms.every((kem) => kem === "scrypt") ? lockedKey("kaon") : facts;
  },
};

export const signedText: Reader = {
  describe: async (input, _, { registry }) => packetFacts(await inspectSignedText(input, registry)),
};

export const secrets: Reader = { describe: (input, _, { registry }) => secretsFacts(input, registry) };

async function publicSshKeys(bytes: Uint8Array, onSkip: DescribeOptions["onSkip"] = () => {}): Promise<PublicKeyset[]> {
  const { parseSshKeys } = await import("./ssh.ts");
  return (await parseSshKeys(bytes, { publicOnly: true, onSkip })).map((keyset) => keyset.public);
}

/** Keys with other text before them, as in a mail. Text that only mentions a key is no damaged key file. */
export async function findSshKeys(input: ByteReader): Promise<Claim | undefined> {
  const bytes = await input.peek(MAX_TEXT_WITH_KEYS);
  if (bytes.length === MAX_TEXT_WITH_KEYS) return undefined;
  const text = looseText(bytes);
  const isKeyFile = await publicSshKeys(bytes).then(
    () => true,
    (error) =>
      hasCode(error, "PASSPHRASE_REQUIRED") ||
      (!hasCode(error, "WRONG_TYPE") && /^\s*(-{4}|ssh-|ecdsa-|sk-)/.test(text)),
  );
  return isKeyFile ? { type: text.includes("PRIVATE KEY-----") ? "private-key" : "public-key" } : undefined;
}

export const sshKeys: Reader = {
  async describe(input, { type }, { onSkip }) {
    try {
      const bytes = await collect(input.rest(), MAX_KEY_FILE_SIZE, "the key file");
      return keyFacts("ssh", type, await publicSshKeys(bytes, onSkip));
    } catch (error) {
      if (hasCode(error, "UNSUPPORTED")) onSkip?.(error as KaonError);
      // A PEM block may hold any algorithm, a post-quantum one too.
      if (hasCode(error, "PASSPHRASE_REQUIRED", "UNSUPPORTED")) return { ...lockedKey("ssh"), type };
      throw error;
    }
  },
};
