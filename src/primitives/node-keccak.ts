// The command's bundle gives this file to noble's lattices in the place of noble's own SHA-3. A command ends before V8
// has compiled that, whereas WebAssembly and OpenSSL are quick from their first call.

import { createHash } from "node:crypto";
import { keccakP as nobleKeccakP } from "@noble/hashes/sha3.js";
import { hasRoomForWasm } from "./node-memory.ts";

/** hash-wasm's SHA-3 module in base64, which the build puts here. */
declare const SHA3_WASM: string;

interface Sha3Module {
  memory: WebAssembly.Memory;
  Hash_Init(bits: number): void;
  /** Absorbs the start of its input buffer. */
  Hash_Update(length: number): void;
  Hash_GetState(): number;
}

type Permutation = (state: Uint32Array) => void;

const STATE_WORDS = 50;
const SHA3_512_BLOCK_SIZE = 72;

/** Undefined where WebAssembly cannot run. */
function wasmPermutation(): Permutation | undefined {
  try {
    const { exports } = new WebAssembly.Instance(new WebAssembly.Module(Buffer.from(SHA3_WASM, "base64")));
    const { memory, Hash_Init, Hash_Update, Hash_GetState } = exports as unknown as Sha3Module;
    Hash_Init(512);
    const sponge = new Uint32Array(memory.buffer, Hash_GetState(), STATE_WORDS);
    return (state) => {
      sponge.set(state);
      // Its input stays zeros, and to absorb a block of those is to permute and nothing else.
      Hash_Update(SHA3_512_BLOCK_SIZE);
      state.set(sponge);
      sponge.fill(0);
    };
  } catch {
    return undefined;
  }
}

/** By the first word of Keccak-f[1600] applied twice to zeros. It fails on a big-endian machine. */
function isKeccak(permute: Permutation): boolean {
  const state = new Uint32Array(STATE_WORDS);
  permute(state);
  permute(state);
  return state[0] === 0xf96ecb3c;
}

const wasm = hasRoomForWasm() && wasmPermutation();

export const keccakP: Permutation = wasm && isKeccak(wasm) ? wasm : nobleKeccakP;

export const sha3_256 = (data: Uint8Array): Uint8Array => new Uint8Array(createHash("sha3-256").update(data).digest());

export const shake256 = {
  create: ({ dkLen }: { dkLen: number }) => createHash("shake256", { outputLength: dkLen }),
};
