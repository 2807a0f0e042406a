import { primitives } from "#primitives";
import { toHex } from "../encoding/bytes.ts";
import type { Fields } from "../encoding/msgpack-reader.ts";
import type { Value } from "../encoding/msgpack-writer.ts";
import { checkLimit } from "../errors.ts";
import type { KemAlgorithm } from "../schemes/algorithm.ts";
import { registry as builtIn, type Registry } from "../schemes/registry.ts";
import { TAG_SIZE } from "../schemes/symmetric.ts";

export const FILE_KEY_SIZE = 32;
export const ID_SIZE = 8;
export const SCRYPT_SALT_SIZE = 16;
const WRAPPED_SIZE = FILE_KEY_SIZE + TAG_SIZE;
const MAX_STANZAS = 4096;
const MAX_HIDDEN_STANZAS = 64;

export interface KemStanza {
  kind: "kem";
  /** The KEM's name. */
  type: string;
  /** Empty for a hidden recipient. */
  id: Uint8Array;
  ciphertext: Uint8Array;
  wrapped: Uint8Array;
}

interface ScryptStanza {
  kind: "scrypt";
  type: "scrypt";
  logN: number;
  salt: Uint8Array;
  wrapped: Uint8Array;
}

interface UnknownStanza {
  kind: "unknown";
  type: string;
  fields: Fields;
}

/** The file key, wrapped for one recipient. */
export type Stanza = KemStanza | ScryptStanza | UnknownStanza;

/** Someone whom a file key can be wrapped for. */
export interface Recipient {
  wrap(fileKey: Uint8Array): Promise<Stanza>;
}

/** Something that may recover a file key. */
export interface Identity {
  /** Undefined means "try the next identity". Every thrown error is fatal. */
  unwrap(stanzas: readonly Stanza[]): Promise<Uint8Array | undefined>;
}

/** Each wrap key is used once, so its nonce can be fixed. */
const ZERO_NONCE = new Uint8Array(12);

export function wrapFileKey(wrapKey: Uint8Array, fileKey: Uint8Array): Uint8Array {
  const wrapped = new Uint8Array(WRAPPED_SIZE);
  primitives.chacha20Poly1305.seal(wrapKey, ZERO_NONCE, fileKey, wrapped);
  return wrapped;
}

export function unwrapFileKey(wrapKey: Uint8Array, wrapped: Uint8Array): Uint8Array | undefined {
  const fileKey = new Uint8Array(FILE_KEY_SIZE);
  return primitives.chacha20Poly1305.open(wrapKey, ZERO_NONCE, wrapped, fileKey) ? fileKey : undefined;
}

export function stanzaValues(stanza: Stanza): Value[] {
  if (stanza.kind === "kem") return [stanza.type, stanza.id, stanza.ciphertext, stanza.wrapped];
  if (stanza.kind === "scrypt") return [stanza.type, stanza.logN, stanza.salt, stanza.wrapped];
  return stanza.fields.values();
}

function readStanza(fields: Fields, registry: Registry): Stanza {
  const type = fields.str();
  if (type === "scrypt") {
    return {
      kind: type,
      type,
      logN: fields.int(),
      salt: fields.bin(SCRYPT_SALT_SIZE),
      wrapped: fields.bin(WRAPPED_SIZE),
    };
  }
  const kem = registry.kems.find(({ name }) => name === type);
  if (!kem) return { kind: "unknown", type, fields };
  const id = fields.bin();
  if (id.length !== 0 && id.length !== ID_SIZE) throw fields.fault("a recipient's id has the wrong size");
  const ciphertext = fields.bin(kem.ciphertextSize ?? undefined);
  return { kind: "kem", type, id, ciphertext, wrapped: fields.bin(WRAPPED_SIZE) };
}

export function checkStanzaCount(count: number): void {
  checkLimit("the number of recipients", count, MAX_STANZAS);
}

/** Together these bound the private operations that one message can ask of a key. */
export function checkStanzaIds(stanzas: readonly Stanza[]): void {
  const uses = new Map<string, number>();
  for (const stanza of stanzas) {
    if (stanza.kind !== "kem") continue;
    const id = toHex(stanza.id);
    uses.set(id, (uses.get(id) ?? 0) + 1);
  }
  for (const [id, count] of uses) {
    if (id) checkLimit(`the number of stanzas for key ${id}`, count, 1);
    else checkLimit("the number of hidden recipients", count, MAX_HIDDEN_STANZAS);
  }
}

export function readStanzas(list: Fields, registry: Registry): Stanza[] {
  checkStanzaCount(list.length);
  if (list.length === 0) throw list.fault("it has no recipient");
  const stanzas = list.map(() => readStanza(list.array(), registry));
  if (stanzas.filter(({ kind }) => kind === "scrypt").length > 1) throw list.fault("it has two passphrases");
  checkStanzaIds(stanzas);
  return stanzas;
}

/** The known KEMs that these stanzas use. */
export function kemsOf(stanzas: readonly Stanza[], registry: Registry = builtIn): KemAlgorithm[] {
  return registry.kems.filter(({ name }) => stanzas.some(({ type }) => type === name));
}
