import { afterAll, beforeAll, expect, test, vi } from "vitest";
import { ENTRY_POINTS, publicDeclarations } from "../support/declarations.js";
import { Sandbox } from "../support/sandbox.js";

const WRONG = [undefined, null, 7, "x", {}, [null], [{}], () => 7];

const modules = Object.fromEntries(
  await Promise.all(
    Object.entries(ENTRY_POINTS).map(async ([name, types]) => [name, await import(types.replace(/d\.ts$/, "js"))]),
  ),
);
const { kaon, "kaon/node": node, "kaon/secrets": secrets, "kaon/interop": interop, "kaon/nacl": nacl } = modules;
const declarations = publicDeclarations().split("\n\n");
const declarationOf = (name) => declarations.find((text) => new RegExp(`^\\w+ ${name}\\b`).test(text)) ?? "";

/** The names of the fields in a signature, and in the types of options that it names. */
function fieldsIn(text, seen = new Set()) {
  const types = (text.match(/\b\w*(Options|Target|MemberChange|Edit|Armor|Listener|IdentityInput)\b/g) ?? []).filter(
    (name) => !seen.has(name) && seen.add(name),
  );
  const own = Array.from(text.matchAll(/^ +(?:readonly )?(\w+)\??:/gm), ([, name]) => name);
  return [...new Set([...own, ...types.flatMap((name) => fieldsIn(declarationOf(name), seen))])];
}

const box = new Sandbox();
const startedIn = process.cwd();
/** Arguments that work, by the name of the function. One that has none here is called with wrong values alone. */
let sound;
let instances;

beforeAll(async () => {
  process.chdir(box.dir);
  for (const [name, value] of Object.entries(box.env)) vi.stubEnv(name, value);
  const scheme = "Ed25519::X25519";
  const [key, other] = await Promise.all(["Ada", "Ben"].map((name) => kaon.generateKeyset({ name }, { scheme })));
  const writing = { to: [key.public], signWith: key, allowClassical: true, logN: 10 };
  const reading = { keys: [key], from: [key.public] };
  const rekeying = { ...reading, from: undefined, to: [other.public], allowClassical: true };
  const [sealed, packed] = await Promise.all([kaon.encrypt("x", writing), kaon.pack("x", { signWith: key })]);
  const signature = await kaon.sign("x", { key });
  const [plain, stored] = [box.write("plain", "x"), box.write("sealed", sealed)];
  const age = await import("age-encryption");
  const identity = await age.generateX25519Identity();
  const toAge = { to: [await age.identityToRecipient(identity)], allowClassical: true };
  const ageFile = await interop.encryptAge("x", toAge);
  const members = { members: [key.public], keys: [key], allowClassical: true };
  const document = await secrets.SecretsDocument.create(members);
  await document.set("A", "x");
  const keyring = new node.Keyring();
  await keyring.addPrivate(key, { passphrase: null });
  const secret = new Uint8Array(32);
  const stream = await nacl.secretstream.writer(secret);
  instances = {
    PrivateKeyset: key,
    PublicKeyset: key.public,
    Keyring: keyring,
    Keys: await node.openKeys(),
    SecretsDocument: document,
    StreamWriter: stream,
    StreamReader: await nacl.secretstream.reader(stream.header, secret),
  };
  const access = { size: sealed.length, read: (start, length) => sealed.subarray(start, start + length) };
  const team = await kaon.createTeam({ name: "acme", signWith: key });
  const toBoth = await kaon.encrypt("x", { to: [kaon.quorum(2, [key.public, other.public])], allowClassical: true });
  box.write("folder/file", "x");
  await node.encryptFolder("folder", "folder.kaon", writing);
  const nonce = new Uint8Array(24);
  const boxing = { ...(await nacl.box.keyPair()), nonce };
  const bare = { passphrase: null, logN: 10 };
  sound = {
    ...{
      encrypt: ["x", writing],
      encryptStream: ["x", writing],
      pack: ["x", { signWith: key }],
      packStream: ["x", { signWith: key }],
    },
    ...{
      decrypt: [sealed, reading],
      decryptStream: [sealed, reading],
      decryptRange: [access, { ...reading, start: 0 }],
    },
    ...{ unpack: [packed, reading], unpackStream: [packed, reading], inspect: [sealed, {}] },
    ...{ sign: ["x", { key }], verify: ["x", signature, reading] },
    ...{ rekey: [sealed, rekeying], rekeyStream: [sealed, rekeying], quorum: [2, [key.public, other.public]] },
    generateKeyset: [{ name: "Cy" }, { scheme }],
    createPublicKeyset: [{ sign: key.public.signPublicKey, kem: key.public.kemPublicKey }, { scheme }],
    ...{
      editKeyset: [key, { name: "Cy" }, {}],
      revokeKeyset: [key, { reason: "retired" }],
      rotateKeyset: [key, other, {}],
    },
    ...{ parseKeyset: [key.public.export(), {}], restoreKeyset: [kaon.backUpKeyset(key), {}] },
    encryptFile: [plain, "/dev/null", writing],
    decryptFile: [stored, "/dev/null", reading],
    ...{ signFile: [plain, { key }], verifyFile: [plain, signature, reading] },
    ...{ auditFiles: [[stored], {}], rekeyFiles: [[stored], { ...rekeying, dryRun: true }] },
    ...{ encryptAge: ["x", toAge], encryptAgeStream: ["x", toAge], inspectForeign: [ageFile, {}] },
    ...{ decryptForeign: [ageFile, { keys: [identity] }], decryptForeignStream: [ageFile, { keys: [identity] }] },
    ...{
      "PrivateKeyset.export": [bare],
      "PrivateKeyset.merge": [key.public, {}],
      "PublicKeyset.merge": [key.public, {}],
    },
    ...{ "Keyring.unlock": [key.fingerprint], "Keyring.setTrust": [key.fingerprint, "verified"] },
    signText: ["x\n", { key }],
    verifyText: [await kaon.signText("x\n", { key }), reading],
    "passwordHash.create": ["x", { opsLimit: 1, memLimit: 8192 }],
    ...{ createTeam: [{ name: "acme", signWith: key }], readTeam: [team.text, { pin: null }] },
    changeTeam: [team, { signWith: key, members: [{ keyset: other }] }],
    approve: [toBoth, { keys: [key], for: other.public, allowClassical: true }],
    ...{ openMessage: [access, reading], splitKeyset: [key, { threshold: 2, shares: 2 }] },
    encryptFolderStream: [[], writing],
    ...{ encryptFolder: ["folder", "/dev/null", writing], listFolder: ["folder.kaon", reading] },
    ...{ checkFiles: [[stored], reading], salvageFile: [stored, "/dev/null", reading] },
    ...{ "box.seal": ["x", boxing], "secretbox.seal": ["x", { key: secret, nonce }], "auth.tag": ["x", secret] },
    deriveKey: [secret, { id: 1, context: "profiles" }],
    "passwordHash.deriveKey": ["x", { salt: new Uint8Array(16), cost: { opsLimit: 1, memLimit: 8192 } }],
    "SecretsDocument.create": [members],
    "SecretsDocument.parse": [document.toString(), { pin: null, keys: [key] }],
    ...{ "SecretsDocument.set": ["B", "x", {}], "SecretsDocument.get": ["A", {}] },
    ...{ genericHash: ["x", {}], "StreamWriter.push": ["x", {}], "StreamReader.pull": [stream.push("x"), {}] },
  };
});

afterAll(() => {
  process.chdir(startedIn);
  vi.unstubAllEnvs();
});

const isClass = (value) => /^class\b/.test(Function.prototype.toString.call(value));

/** The public methods of a class or an object, each as [name, signature, call]. */
function methodsOf(owner, target, declaration = declarationOf(owner)) {
  const signatures = declaration.split(/^ {4}(?=\w)/m).slice(1);
  return signatures.flatMap((signature) => {
    const name = /^(?:static )?(\w+)/.exec(signature)[1];
    if (name === "constructor" || typeof target[name] !== "function") return [];
    return [[`${owner}.${name}`, signature, (...values) => target[name](...values)]];
  });
}

function callsOf(name, value) {
  if (name === "KaonError") return [];
  if (typeof value !== "function")
    return methodsOf(name, value, declarationOf(value.constructor?.name.replace("Object", name)));
  if (!isClass(value))
    return [
      [
        name,
        declarations.find((text) => text.startsWith(`function ${name}(`) || text.startsWith(`function ${name}<`)),
        value,
      ],
    ];
  const signature = /^ {4}constructor.*/m.exec(declarationOf(name))?.[0];
  return [
    ...(signature ? [[`new ${name}`, signature, (...values) => new value(...values)]] : []),
    ...methodsOf(name, value),
  ];
}

/** A team is a result that is passed back whole, and has no options to try. */
const isTeam = (value) => "former" in value;

function* wrongArguments(name, signature) {
  const isOptions = (value) => Object.getPrototypeOf(value ?? 0) === Object.prototype && !isTeam(value);
  const [parameters] = signature.replace(/\{[^{}]*\}|<[^<>]*>/g, "").match(/\([^)]*/) ?? [",,"];
  const given = sound[name] ?? parameters.split(",").map((text) => (/^\W*(options|change)/.test(text) ? {} : "x"));
  for (let position = 0; position < Math.max(given.length, parameters.split(",").length); position++) {
    const put = (value) => Object.assign([...given], { [position]: value });
    for (const value of WRONG) {
      yield [`argument ${position + 1}`, value, put(value)];
      if (!isOptions(given[position])) continue;
      for (const field of new Set([...fieldsIn(signature), ...Object.keys(given[position])]))
        yield [field, value, put({ ...given[position], [field]: value })];
    }
  }
}

async function finish(result) {
  const value = await result;
  const stream = value?.data ?? value;
  if (stream?.[Symbol.asyncIterator]) for await (const _ of stream);
}

async function faultsOf(calls) {
  const faults = [];
  expect(calls).not.toEqual([]);
  for (const [name, signature, call] of calls) {
    if (sound[name]) await finish(call(...sound[name]));
    for (const [where, value, values] of wrongArguments(name, signature)) {
      try {
        await finish(call(...values));
      } catch (error) {
        if (!(error instanceof kaon.KaonError)) faults.push(`${name}, ${where} = ${JSON.stringify(value)}: ${error}`);
      }
    }
  }
  return faults;
}

// kaon/lite has the functions of kaon, but not the scheme of these keys.
test.each(Object.keys(modules).filter((entry) => entry !== "kaon/lite"))(
  "a bad argument to %s is a KaonError",
  { timeout: 100_000 },
  async (entry) => {
    const calls = Object.entries(modules[entry]).flatMap(([name, value]) => callsOf(name, value));
    expect(await faultsOf(calls)).toEqual([]);
  },
);

test("so is one to a method", { timeout: 100_000 }, async () => {
  expect(await faultsOf(Object.entries(instances).flatMap(([name, value]) => methodsOf(name, value)))).toEqual([]);
});
