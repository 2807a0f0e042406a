import type { ByteReader } from "../../encoding/reader.ts";
import { checkLimit, KaonError, malformed, truncated } from "../../errors.ts";
import type { KeyAlgorithm } from "../../schemes/algorithm.ts";
import { registry } from "../../schemes/registry.ts";

const kem = (name: string): KeyAlgorithm => registry.scheme(`Ed25519::${name}`).kem;
export const X_WING = kem("ML-KEM-768+X25519");

/** The key exchange behind each type of stanza, and how its recipients begin. */
export const STANZA_TYPES: { type: string; prefix?: string; kem: KeyAlgorithm }[] = [
  { type: "mlkem768x25519", prefix: "age1pq1", kem: X_WING },
  { type: "mlkem768p256tag", prefix: "age1tagpq1", kem: { ...X_WING, name: "ML-KEM-768+P-256" } },
  { type: "p256tag", prefix: "age1tag1", kem: kem("P-256") },
  { type: "X25519", prefix: "age1", kem: kem("X25519") },
  { type: "ssh-ed25519", kem: kem("X25519") },
  { type: "ssh-rsa", kem: kem("RSA-OAEP") },
  { type: "piv-p256", kem: kem("P-256") },
];

export const CIPHER = "ChaCha20-Poly1305";

export const WHAT = "age file";
const VERSION_LINE = "age-encryption.org/v1\n";
const MAX_HEADER_SIZE = 2 ** 21;
/** Recipients are not named, so each costs a key exchange for each identity. */
export const MAX_STANZAS = 1024;

export interface Header {
  bytes: Uint8Array;
  /** The type and arguments of each stanza. `age-encryption` checks their syntax when it opens the header. */
  stanzas: string[][];
}

/** Finds the end of the header, so that what is handed to `age-encryption` has a bounded size and cost. */
export async function readHeader(input: ByteReader): Promise<Header> {
  for (let size = 2 ** 12; ; size *= 2) {
    const bytes = await input.peek(size);
    // One character for each byte.
    const text = new TextDecoder("latin1").decode(bytes);
    if (/^age-encryption\.org\/v(?!1\s)\d+\s/.test(text)) {
      throw new KaonError("UNSUPPORTED", "this age file is of a later version than 1; open it with age");
    }
    if (!VERSION_LINE.startsWith(text.slice(0, VERSION_LINE.length))) {
      throw malformed(WHAT, "its first line is wrong; was it copied as text?");
    }
    const macLine = text.indexOf("\n---");
    const end = macLine < 0 ? -1 : text.indexOf("\n", macLine + 1);
    if (end >= 0) {
      if (!/^\n--- \S{43}$/.test(text.slice(macLine, end))) throw malformed(WHAT, "its header's last line is invalid");
      const lines = text.slice(0, macLine).split("\n");
      const stanzas = lines.filter((line) => line.startsWith("-> ")).map((line) => line.split(" ", 5).slice(1));
      checkLimit("the number of recipients", stanzas.length, MAX_STANZAS);
      return { bytes: await input.take(end + 1, "the age header"), stanzas };
    }
    if (bytes.length < size) throw truncated("the age header");
    if (size >= MAX_HEADER_SIZE) {
      throw new KaonError("LIMIT", `the age header is longer than the limit of ${MAX_HEADER_SIZE} bytes`);
    }
  }
}
