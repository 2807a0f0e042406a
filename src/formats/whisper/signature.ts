import { pow } from "@noble/curves/abstract/modular.js";
import { bytesToNumberBE } from "@noble/curves/utils.js";
import { base64urlnopad } from "@scure/base";
import { concat, copyOf, fromHex } from "../../encoding/bytes.ts";
import type { PublicKeyset } from "../../keyset/public-keyset.ts";
import { isEd25519Signature, orUndefined } from "../borrowed-crypto.ts";
import { sshTypeOf } from "../ssh/blobs.ts";
import { nistBitsOf } from "../ssh/public-key.ts";

/** RFC 8017, section 9.2, note 1. */
const SHA256_DIGEST_INFO = fromHex("3031300d060960864801650304020105000420");

/**
 * RFC 8017, section 8.2.2: encode the digest, and compare. WebCrypto would need the whole file in memory, since it
 * cannot verify a digest.
 */
async function isRsaSignature(spki: Uint8Array, digest: Uint8Array, signature: Uint8Array): Promise<boolean> {
  const algorithm = { name: "RSASSA-PKCS1-v1_5", hash: "SHA-256" };
  const key = await crypto.subtle.importKey("spki", copyOf(spki), algorithm, true, ["verify"]);
  const { n = "", e = "" } = await crypto.subtle.exportKey("jwk", key);
  const modulus = base64urlnopad.decode(n);
  const value = bytesToNumberBE(signature);
  if (signature.length !== modulus.length || value >= bytesToNumberBE(modulus)) return false;
  const padding = new Uint8Array(modulus.length - SHA256_DIGEST_INFO.length - digest.length - 3).fill(0xff);
  const expected = concat([Uint8Array.of(0, 1), padding, Uint8Array.of(0), SHA256_DIGEST_INFO, digest]);
  return pow(value, bytesToNumberBE(base64urlnopad.decode(e)), bytesToNumberBE(modulus)) === bytesToNumberBE(expected);
}

export async function signsDigest(keyset: PublicKeyset, digest: Uint8Array, signature: Uint8Array): Promise<boolean> {
  const { signPublicKey } = keyset;
  const bits = nistBitsOf(sshTypeOf(keyset));
  const verdict = await orUndefined(async () => {
    if (sshTypeOf(keyset) === "ssh-rsa") return isRsaSignature(signPublicKey, digest, signature);
    if (!bits) return isEd25519Signature(signPublicKey, digest, signature);
    const curve = (await import("@noble/curves/nist.js"))[`p${bits}`];
    return curve.verify(signature, digest, signPublicKey, { format: "der", prehash: false, lowS: false });
  });
  return verdict === true;
}
