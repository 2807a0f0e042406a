import type { KeyAlgorithm } from "../../schemes/algorithm.ts";
import { registry } from "../../schemes/registry.ts";

const kem = (name: string): KeyAlgorithm => registry.scheme(`Ed25519::${name}`).kem;
const X_WING = kem("ML-KEM-768+X25519");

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
