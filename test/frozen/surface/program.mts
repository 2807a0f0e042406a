// Uses of the first release's types that a list of declarations does not show. It is compiled, and never run.
import * as kaon from "kaon";
import { auditFiles, decryptFile, Keyring } from "kaon/node";
import { SecretsDocument } from "kaon/secrets";

declare const alice: kaon.PrivateKeyset;

class Remote implements kaon.PrivateKey {
  readonly public = alice.public;
  sign = (message: Uint8Array) => alice.sign(message);
  decapsulate = (ciphertext: Uint8Array) => alice.decapsulate(ciphertext);
}

const resolver: kaon.KeyResolver = async (recipients) => (recipients.some(({ id }) => id) ? [new Remote()] : []);
for await (const key of await resolver([{ kem: "scrypt", id: null }])) key.sign(key.public.toBytes());

const sealed = await kaon.encrypt("x", { to: [alice], signWith: new Remote() });
const opening: kaon.DecryptOptions = { keys: resolver, from: [alice.public], refuseForwarded: true };
await kaon.decrypt(sealed, opening);
await decryptFile("in", "out", opening);
await SecretsDocument.parse("", { keys: resolver, pin: null });

const found = await kaon.inspect(sealed);
if (found.type === "envelope") found.recipients satisfies { kem: string; id: string | null }[];
if (found.type === "signature") found satisfies Extract<kaon.Inspection, { type: "signature" }>;

declare const edited: Awaited<ReturnType<typeof kaon.editKeyset>>;
declare const revoked: Awaited<ReturnType<typeof kaon.revokeKeyset>>;
declare const rotated: Awaited<ReturnType<typeof kaon.rotateKeyset>>;
declare const toEdit: Parameters<typeof kaon.editKeyset>[0];
[edited, revoked, rotated.old, rotated.next, toEdit] satisfies kaon.PrivateKeyset[];
await new Keyring().addPrivate(await kaon.editKeyset(alice, { name: "A" }), { passphrase: null });

for await (const { recipients } of auditFiles(["."], { keys: [alice] })) recipients.map(({ id }) => id?.length);

class Refused extends kaon.KaonError {
  constructor(options: ErrorOptions) {
    super("POLICY", "refused", options);
  }
}
new Refused({ cause: 1 }).code satisfies kaon.ErrorCode;
