import { ed25519 } from "@noble/curves/ed25519.js";
import { ml_dsa65 } from "@noble/post-quantum/ml-dsa.js";
import * as age from "age-encryption";
import * as jose from "jose";
import * as kaon from "../../dist/lib/index.js";
import { median } from "../harness.js";

async function secondsEach(call, count) {
  const start = performance.now();
  for (let i = 0; i < count; i++) await call();
  return (performance.now() - start) / 1000 / count;
}

/** Warm calls in one process, in alternating batches. */
export default async function (bench) {
  async function compare(work, against, target, ours, theirs, batch = 100) {
    if (!bench.wants({ work, against })) return;
    const [rounds, count] = bench.quick ? [2, 1] : [12, batch];
    const times = [];
    for (let i = 0; i < rounds; i++) times.push([await secondsEach(ours, count), await secondsEach(theirs, count)]);
    const [mine, other] = [0, 1].map((side) => median(times.slice(1).map((pair) => pair[side])));
    bench.record({ work, against, target, ours: mine, theirs: other });
  }

  const data = crypto.getRandomValues(new Uint8Array(1024));
  const key = await kaon.generateKeyset({ name: "bench" });
  const identity = await age.generateHybridIdentity();
  const [encrypter, decrypter] = [new age.Encrypter(), new age.Decrypter()];
  encrypter.addRecipient(await age.identityToRecipient(identity));
  decrypter.addIdentity(identity);
  const encrypt = () => kaon.encrypt(data, { to: [key.public] });
  const [sealed, ageFile] = [await encrypt(), await encrypter.encrypt(data)];
  const peer = "age-encryption, hybrid key";
  await compare("library, 1 KiB: encrypt", peer, 0.25, encrypt, () => encrypter.encrypt(data));
  await compare(
    "library, 1 KiB: decrypt",
    peer,
    0.25,
    () => kaon.decrypt(sealed, { keys: [key] }),
    () => decrypter.decrypt(ageFile),
  );

  const pairs = [ml_dsa65, ed25519].map((signer) => ({ signer, ...signer.keygen() }));
  const sign = () => kaon.sign(data, { key });
  const bareSign = () => pairs.map(({ signer, secretKey }) => signer.sign(data, secretKey));
  const [signature, bare] = [await sign(), bareSign()];
  const bareVerify = () => pairs.every(({ signer, publicKey }, i) => signer.verify(bare[i], data, publicKey));
  const noble = "noble's ML-DSA-65 plus Ed25519";
  await compare("library, 1 KiB: sign", noble, 0.8, sign, bareSign, 300);
  await compare(
    "library, 1 KiB: verify",
    noble,
    0.8,
    () => kaon.verify(data, signature, { from: [key.public] }),
    bareVerify,
  );

  const [dataKeys, value, place] = [kaon.DataKeys.generate(), data.subarray(0, 100), { context: "users/42/email" }];
  const joseKey = await crypto.subtle.generateKey({ name: "AES-GCM", length: 256 }, false, ["encrypt", "decrypt"]);
  const sealField = () => dataKeys.encrypt(value, place);
  const sealJwe = () =>
    new jose.CompactEncrypt(value).setProtectedHeader({ alg: "dir", enc: "A256GCM" }).encrypt(joseKey);
  const [field, jwe] = [sealField(), await sealJwe()];
  const dir = "jose, dir with A256GCM";
  await compare("data keys, 100 bytes: encrypt", dir, 0.5, sealField, sealJwe, 2000);
  await compare(
    "data keys, 100 bytes: decrypt",
    dir,
    0.5,
    () => dataKeys.decrypt(field, place),
    () => jose.compactDecrypt(jwe, joseKey),
    2000,
  );

  if (!bench.wants({ work: "library: encrypt to 1,000 recipients" })) return;
  const crowd = [];
  while (crowd.length < 1000) crowd.push((await kaon.generateKeyset(null)).public);
  const encryptTo = (count) => () => kaon.encrypt(data, { to: crowd.slice(0, count) });
  await compare("library: encrypt to 1,000 recipients", "100 recipients", 11, encryptTo(1000), encryptTo(100), 3);
}
