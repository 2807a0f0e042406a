import { primitives } from "#primitives";
import { copyOf, equalBytes } from "../../encoding/bytes.ts";
import type { Awaitable, Decapsulator, KemAlgorithm, KeyAlgorithm, SignAlgorithm, Verifier } from "../algorithm.ts";
import { alterations, demand, demandBytes, lending, unlessRefused } from "./probes.ts";

type Secrets = readonly [Uint8Array, Uint8Array];

interface Importer<Private, Public> extends KeyAlgorithm {
  importSecret(secret: Uint8Array): Awaitable<Private>;
  importPublicKey(publicKey: Uint8Array): Awaitable<Public>;
}

/** One key imported twice, as in two runs of a program, and then another key, which must not displace it. */
async function importKeys<Private extends { publicKey: Uint8Array }, Public>(
  algorithm: Importer<Private, Public>,
  [secret, otherSecret]: Secrets,
) {
  const importSecret = async (bytes: Uint8Array): Promise<Private> => {
    const key = await lending(bytes, "the secret", (view) => algorithm.importSecret(view));
    demandBytes(key.publicKey, algorithm.publicKeySize, "the public key");
    return key;
  };
  const importPublic = ({ publicKey }: Private) =>
    lending(publicKey, "the public key", (view) => algorithm.importPublicKey(view));

  const [key, again, other] = [await importSecret(secret), await importSecret(secret), await importSecret(otherSecret)];
  demand(equalBytes(key.publicKey, again.publicKey), "one secret gives different public keys, so a stored key is lost");
  demand(!equalBytes(key.publicKey, other.publicKey), "two fresh secrets give the same public key");
  return { key, again, other, ownPublic: await importPublic(key), otherPublic: await importPublic(other) };
}

async function accepts(verifier: Verifier, message: Uint8Array, signature: Uint8Array): Promise<boolean> {
  return (await unlessRefused(() => verifier.verify(copyOf(message), copyOf(signature)))) === true;
}

export async function checkSign(algorithm: SignAlgorithm, secrets: Secrets): Promise<void> {
  const { key, ownPublic, otherPublic } = await importKeys(algorithm, secrets);
  const size = ownPublic.signatureSize ?? algorithm.signatureSize;
  demand(size, "neither it nor its verifier has a `signatureSize`");

  // All are signed before any is verified, which shows up a reused buffer.
  const signed = [];
  for (const message of [primitives.randomBytes(32), primitives.randomBytes(4099)]) {
    signed.push({ message, signature: await lending(message, "the message", (view) => key.sign(view)) });
  }
  for (const { message, signature } of signed) {
    demandBytes(signature, size, "a signature");
    const verdict = await lending(message, "the message", (messageView) =>
      lending(signature, "the signature", (signatureView) => ownPublic.verify(messageView, signatureView)),
    );
    demand(verdict === true, "`verify` does not return true for a good signature");
    demand(!(await accepts(otherPublic, message, signature)), "it accepts a signature by another key");
    for (const altered of [...alterations(message), message.subarray(0, -1)]) {
      demand(!(await accepts(ownPublic, altered, signature)), "it accepts a signature of another message");
    }
    for (const altered of [...alterations(signature), new Uint8Array(size)]) {
      demand(!(await accepts(ownPublic, message, altered)), "it accepts an altered signature");
    }
  }
}

async function yields(key: Decapsulator, ciphertext: Uint8Array, sharedSecret: Uint8Array): Promise<boolean> {
  const result = await unlessRefused(() => key.decapsulate(copyOf(ciphertext)));
  return result instanceof Uint8Array && equalBytes(result, sharedSecret);
}

export async function checkKem(algorithm: KemAlgorithm, secrets: Secrets): Promise<void> {
  const { key, again, other, ownPublic } = await importKeys(algorithm, secrets);
  const [first, second] = await Promise.all([ownPublic.encapsulate(), ownPublic.encapsulate()]);
  for (const { ciphertext, sharedSecret } of [first, second]) {
    demandBytes(ciphertext, algorithm.ciphertextSize, "a ciphertext");
    demandBytes(sharedSecret, null, "a shared secret");
    demand(sharedSecret.length >= 16, "its shared secret is shorter than 16 bytes");
  }
  // kaon wraps with a fixed nonce, which is safe only because each shared secret is fresh.
  demand(
    !equalBytes(first.sharedSecret, second.sharedSecret) && !equalBytes(first.ciphertext, second.ciphertext),
    "two encapsulations give the same result",
  );
  for (const { ciphertext, sharedSecret } of [first, second]) {
    for (const holder of [key, again]) {
      const recovered = await lending(ciphertext, "the ciphertext", (view) => holder.decapsulate(view));
      demandBytes(recovered, null, "a shared secret");
      demand(equalBytes(recovered, sharedSecret), "`decapsulate` does not recover the shared secret");
    }
    demand(!(await yields(other, ciphertext, sharedSecret)), "another key recovers the shared secret");
    for (const altered of alterations(ciphertext)) {
      demand(!(await yields(key, altered, sharedSecret)), "an altered ciphertext gives the same shared secret");
    }
  }
}
