import type { Attribute } from "pkcs11js";
import { primitives } from "#primitives";
import { checkArguments } from "../../arguments.ts";
import { quoted } from "../../encoding/text.ts";
import { KaonError } from "../../errors.ts";
import { type CurveHalf, type HeldKey, holdKeyset, type KeyProvider, proveKeyset } from "../../keyset/held.ts";
import { checkPolicy } from "../../keyset/policy.ts";
import type { PrivateKeyset } from "../../keyset/private-keyset.ts";
import type { CommonOptions } from "../../keyset/rules.ts";
import { editKeyset, type IdentityInput } from "../../keyset/update.ts";
import type { Scheme } from "../../schemes/algorithm.ts";
import { registry, TOKEN_SCHEME } from "../../schemes/registry.ts";
import type { Pkcs11Options } from "./pins.ts";
import { isYubiKey, type Session, Sessions } from "./sessions.ts";
import { formatTokenUri, parseTokenUri, type TokenUri } from "./uri.ts";

/** The DER of P-256's object identifier, 1.2.840.10045.3.1.7. */
const P256 = Buffer.from("06082a8648ce3d030107", "hex");
const POINT_SIZE = 65;
const SECRET_SIZE = 32;

/** On a YubiKey an id is a PIV slot, and writing to one replaces its key. These are the twenty spare ones, 82 to 95. */
const YUBIKEY_IDS = Array.from({ length: 20 }, (_, index) => Buffer.of(5 + index));

/** A keyset's half before the token has it. Without a scalar, the token draws one. */
interface Half {
  part: Uint8Array;
  existing?: { scalar: Uint8Array; point: Uint8Array };
}

const template = (...entries: [number, Attribute["value"]][]): Attribute[] =>
  entries.flatMap(([type, value]) => (value === undefined ? [] : { type, value }));

function findObjects({ api, handle }: Session, attributes: Attribute[]): Buffer[] {
  api.C_FindObjectsInit(handle, attributes);
  try {
    return api.C_FindObjects(handle, 8);
  } finally {
    api.C_FindObjectsFinal(handle);
  }
}

function attributeOf({ api, handle }: Session, object: Buffer, type: number): Buffer {
  return api.C_GetAttributeValue(handle, object, [{ type }])[0]?.value ?? Buffer.of();
}

function privateKeyAt(session: Session, { id, object }: TokenUri): Buffer {
  const { ck } = session;
  const wanted = template([ck.CKA_CLASS, ck.CKO_PRIVATE_KEY], [ck.CKA_ID, id], [ck.CKA_LABEL, object]);
  const [key, ...others] = findObjects(session, wanted);
  if (key && others.length === 0) return key;
  const fault = key ? "has several keys of that name" : "does not hold this key";
  throw new KaonError("NO_KEY", `the token ${quoted(session.facts.token)} ${fault}; use the one that it was put on`, {
    reason: "token_absent",
  });
}

function wantsPinEachTime(session: Session, key: Buffer): boolean {
  try {
    return attributeOf(session, key, session.ck.CKA_ALWAYS_AUTHENTICATE).some((byte) => byte !== 0);
  } catch {
    // A module from before that attribute has no such keys.
    return false;
  }
}

function freeIds(session: Session): Buffer[] {
  const candidates = isYubiKey(session.facts) ? YUBIKEY_IDS : [0, 1].map(() => Buffer.from(primitives.randomBytes(16)));
  const free = candidates.filter((id) => findObjects(session, template([session.ck.CKA_ID, id])).length === 0);
  if (free.length >= 2) return free;
  throw new KaonError("IO", "the token has no room for two more keys; free two of its slots", { reason: "token_full" });
}

/** Puts a P-256 key on the token, from where it cannot be read out, and returns its point. */
async function createKey(session: Session, id: Buffer, signs: boolean, { existing }: Half): Promise<Uint8Array> {
  const { ck, api, handle } = session;
  const label = `kaon ${signs ? "signing" : "decryption"} key`;
  const common = template([ck.CKA_KEY_TYPE, ck.CKK_EC], [ck.CKA_TOKEN, true], [ck.CKA_ID, id], [ck.CKA_LABEL, label]);
  const secret = template(
    [ck.CKA_CLASS, ck.CKO_PRIVATE_KEY],
    [ck.CKA_PRIVATE, true],
    [ck.CKA_SENSITIVE, true],
    [ck.CKA_EXTRACTABLE, false],
    // ykcs11 refuses to import a key for which the other use is set to false.
    [signs ? ck.CKA_SIGN : ck.CKA_DERIVE, true],
  );
  const curve = template([ck.CKA_EC_PARAMS, P256]);
  if (existing) {
    api.C_CreateObject(handle, [
      ...common,
      ...secret,
      ...curve,
      ...template([ck.CKA_VALUE, Buffer.from(existing.scalar)]),
    ]);
    return existing.point;
  }
  const published = [...common, ...curve, ...template([ck.CKA_CLASS, ck.CKO_PUBLIC_KEY], [ck.CKA_VERIFY, signs])];
  const mechanism = { mechanism: ck.CKM_EC_KEY_PAIR_GEN };
  const { publicKey } = await api.C_GenerateKeyPairAsync(handle, mechanism, published, [...common, ...secret]);
  // The standard wraps the point in a DER octet string, and some modules give it bare.
  return attributeOf(session, publicKey, ck.CKA_EC_POINT).subarray(-POINT_SIZE);
}

/**
 * Keeps the P-256 halves of keysets on PKCS #11 tokens. It needs the package pkcs11js.
 *
 * @example
 * const tokens = new Pkcs11({ module: "/usr/lib/softhsm/libsofthsm2.so", pin });
 * const text = await (await tokens.generate({ name: "Ada" }, "pkcs11:token=work")).export({ passphrase });
 * const ada = await parseKeyset(text, { passphrase, providers: [tokens] });
 */
export class Pkcs11 implements KeyProvider {
  readonly scheme = "pkcs11";
  readonly #sessions: Sessions;

  constructor(options: Pkcs11Options = {}) {
    checkArguments({ options });
    this.#sessions = new Sessions(options);
  }

  sign(key: HeldKey, message: Uint8Array): Promise<Uint8Array> {
    return this.#withKey(key, "ECDSA-P256", async (session, object) => {
      const { ck, api, handle } = session;
      const confirms = wantsPinEachTime(session, object);
      api.C_SignInit(handle, { mechanism: ck.CKM_ECDSA }, object);
      if (confirms) await session.confirm();
      return api.C_SignAsync(handle, Buffer.from(primitives.hash("SHA-256", message)), Buffer.alloc(4 * SECRET_SIZE));
    });
  }

  decapsulate(key: HeldKey, point: Uint8Array): Promise<Uint8Array> {
    return this.#withKey(key, "ECDH-P256", async (session, object) => {
      const { ck, api, handle } = session;
      const parameter = { type: ck.CK_PARAMS_EC_DH, kdf: ck.CKD_NULL, publicData: Buffer.from(point) };
      // A session object, which ends with the session.
      const readable = template(
        [ck.CKA_CLASS, ck.CKO_SECRET_KEY],
        [ck.CKA_KEY_TYPE, ck.CKK_GENERIC_SECRET],
        [ck.CKA_TOKEN, false],
        [ck.CKA_SENSITIVE, false],
        [ck.CKA_EXTRACTABLE, true],
        [ck.CKA_VALUE_LEN, SECRET_SIZE],
      );
      const agreed = await api.C_DeriveKeyAsync(
        handle,
        { mechanism: ck.CKM_ECDH1_DERIVE, parameter },
        object,
        readable,
      );
      return attributeOf(session, agreed, ck.CKA_VALUE);
    });
  }

  /** Makes a keyset whose curve halves never leave the token. It has no paper backup. Export it, or it is lost. */
  async generate(identity: IdentityInput | null, token: string, options: CommonOptions = {}): Promise<PrivateKeyset> {
    const scheme = registry.scheme(TOKEN_SCHEME);
    checkPolicy(options.policy, scheme.sign, scheme.kem);
    const halves = [scheme.sign, scheme.kem].map(({ halves }) => ({
      part: primitives.randomBytes(halves?.partSize ?? 0),
    }));
    return this.#provision(token, scheme, halves, async (bare) =>
      identity === null ? bare : editKeyset(bare, identity ?? {}, options),
    );
  }

  /** The same keyset, with its curve halves copied to the token and proven there. Store it in place of the old file. */
  async move(keyset: PrivateKeyset, token: string): Promise<PrivateKeyset> {
    const { scheme, signPublicKey, kemPublicKey, id } = keyset.public;
    const { sign, kem } = scheme;
    if (scheme.name !== TOKEN_SCHEME || !sign.halves || !kem.halves) {
      throw new KaonError("USAGE", `key ${id} is ${scheme.name}, and a token holds only ${TOKEN_SCHEME}`, {
        reason: "token_scheme",
      });
    }
    if (keyset.heldAt) {
      const message = `key ${id} is on a token already, which does not give out its secrets`;
      throw new KaonError("USAGE", message, { reason: "key_is_held" });
    }
    const { signSecret, kemSecret } = keyset.revealSecrets();
    const halves = [
      { ...sign.halves.split(signSecret), point: signPublicKey.subarray(-POINT_SIZE) },
      { ...kem.halves.split(kemSecret), point: kemPublicKey.subarray(-POINT_SIZE) },
    ].map(({ part, ...existing }) => ({ part, existing }));
    return this.#provision(token, scheme, halves, async (bare) => bare.merge(keyset.public));
  }

  /** @internal For the agent, which must not be handed a wrong PIN. Undefined for a key that is on no token. */
  async provenPin({ heldAt }: PrivateKeyset): Promise<string | undefined> {
    return heldAt?.[0] === undefined ? undefined : this.#sessions.provenPin(heldAt[0]);
  }

  async #withKey<T>(
    key: HeldKey,
    algorithm: string,
    work: (session: Session, object: Buffer) => Promise<T>,
  ): Promise<T> {
    if (key.algorithm !== algorithm) {
      throw new KaonError("UNSUPPORTED", `a token cannot hold ${key.algorithm} for this release; upgrade kaon`);
    }
    return this.#sessions.use(key.uri, "use", (session, uri) => work(session, privateKeyAt(session, uri)));
  }

  /** Leaves nothing on the token unless it returns. */
  async #provision(
    token: string,
    scheme: Scheme,
    halves: readonly Half[],
    finish: (bare: PrivateKeyset) => Promise<PrivateKeyset>,
  ): Promise<PrivateKeyset> {
    const { id, object } = parseTokenUri(token);
    if (id || object !== undefined) {
      throw new KaonError("USAGE", "the URI names a key; name only its token, as in pkcs11:token=NAME", {
        reason: "token_uri",
      });
    }
    const uris: string[] = [];
    try {
      const placed = await this.#sessions.use(token, "make", async (session) => {
        const ids = freeIds(session);
        const made: CurveHalf[] = [];
        for (const [index, half] of halves.entries()) {
          const uri = formatTokenUri(session.facts, ids[index]);
          uris.push(uri);
          made.push({ uri, part: half.part, point: await createKey(session, ids[index] as Buffer, index === 0, half) });
        }
        return made;
      });
      const bare = await holdKeyset(scheme, placed, this);
      await proveKeyset(bare);
      return await finish(bare);
    } catch (error) {
      for (const uri of uris) await this.#destroy(uri).catch(() => {});
      throw error;
    }
  }

  #destroy(uri: string): Promise<void> {
    return this.#sessions.use(uri, "make", async (session, { id }) => {
      const { ck, api, handle } = session;
      for (const object of findObjects(session, template([ck.CKA_ID, id]))) api.C_DestroyObject(handle, object);
    });
  }
}
