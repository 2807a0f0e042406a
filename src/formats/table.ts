import { decodeBase64 } from "../encoding/base64.ts";
import { EMPTY } from "../encoding/bytes.ts";
import { ENCODED_MAGIC, fileTypeOf, peekType, peekVersion } from "../encoding/packet.ts";
import { ByteReader } from "../encoding/reader.ts";
import { isRecoded } from "../encoding/recoded.ts";
import { isSecretsDocument } from "../secrets/recognise.ts";
import type { Claim, FileFormat, ForeignFormat, ForeignType, Found, Reader, Tool } from "./format.ts";
import { HEAD_SIZE, LONG_HEAD_SIZE, Sample, type SampleOptions } from "./sample.ts";

/** A detector consumes nothing and judges no damage: `describe` and the readers do that. */
type Detector = (sample: Sample) => Claim | undefined | Promise<Claim | undefined>;

interface Row {
  format: FileFormat;
  detect: Detector;
  /** A format's code loads only when it is needed. */
  load(): Promise<Reader>;
}

const own = () => import("./kaon.ts");
const packets = async () => (await own()).packets;

/** Every format that kaon knows. The first row that claims a file has it, and no row goes by a file's name. */
const FORMATS: readonly Row[] = [
  { format: "kaon", detect: binaryPacket, load: packets },
  { format: "kaon", detect: secretsDocument, load: async () => (await own()).secrets },
  { format: "kaon", detect: signedText, load: async () => (await own()).signedText },
  { format: "kaon", detect: armoredPacket(LONG_HEAD_SIZE), load: packets },
  { format: "ssh", detect: sshKeyFile, load: async () => (await own()).sshKeys },
  tool("age", [
    armor({ "AGE ENCRYPTED FILE": "envelope" }),
    starts("envelope", /^age-encryption\.org\/v\d+\r?\n-/),
    starts("private-key", /^AGE-(SECRET-KEY|PLUGIN)-[A-Z0-9-]*1[A-Z0-9]{8}/),
    starts("public-key", /^age1[a-z0-9-]{58,}(\s|$)/),
  ]),
  tool("go-delphi", [
    armor({ "DELPHI ENCRYPTED MESSAGE": "envelope", "DELPHI PLAIN MESSAGE": "content", "DELPHI ASSERTION": "content" }),
    armor({ "DELPHI PRIVATE KEY": "private-key", "DELPHI PUBLIC KEY": "public-key" }),
  ]),
  tool("lockbox", [
    armor({ "LOCKBOX DATA": "envelope" }),
    armor({ "LOCKBOX PUBLIC ENCRYPTION KEY": "public-key", "LOCKBOX SECRET DECRYPTION KEY": "private-key" }),
  ]),
  tool("minisign", [
    starts("signature", /^untrusted comment: .*\s+R[UW][\w+/]{97}=\s/),
    starts("public-key", /^untrusted comment: .*\s+RW[\w+/]{54}(\s|$)/),
    starts("private-key", /^untrusted comment: .*\s+RW[\w+/]{209}=/),
  ]),
  tool("seal", [
    starts("secrets", /^(version|algorithm|key_id|public_key):/, /^algorithm: "?nacl\/box/m, /^public_key: /m),
  ]),
  tool("sigtool", [
    armor({ "SIGTOOL PRIVATE KEY": "private-key", "SIGTOOL PUBLIC KEY": "public-key" }),
    starts("envelope", /^SigTool[^\t-\uffff]\0/),
    starts("signature", /^[\w-]{22}\.[\w-]{86}\s*$/),
    starts("signature", /^(comment|pkhash):/, /^pkhash: [\w+/]{22}==/m, /^signature: [\w+/]{86}==/m),
    starts("public-key", /^(comment|pk):/, /^pk: [\w+/]{43}=/m),
    starts("private-key", /^(comment|esk):/, /^esk: /m, /^algo: scrypt-sha256/m),
  ]),
  tool("whisper", [
    confirmed("whisper", ({ head: [first = 0, second = 0xff] }) => first >= 8 && first <= 10 && second < 8),
    confirmed("whisper", ({ text }) => /^C[AQg][A-Za-f][\w+/]{57}/.test(text)),
  ]),
  tool("bletchley", [confirmed("bletchley", ({ text }) => /^\{\s*"(ciphertext|encrypted_?key|nonce)"/i.test(text))]),
  tool("quark", [
    confirmed("quark", ({ head, text }) => head[0] === 0x93 || text.startsWith("-----BEGIN QUARK ")),
    armor({ "QUARK MESSAGE": "envelope", "QUARK PRIVATE KEYSET": "private-key", "QUARK PUBLIC KEYSET": "public-key" }),
  ]),
  // The rows from here on may read all of a text. A mail that gpg signed can have a block of ours pasted in.
  { format: "kaon", detect: armoredPacket(), load: packets },
  tool("openpgp", [
    armor({ "PGP SIGNED MESSAGE": "content" }),
    confirmed("openpgp", ({ head: [first = 0] }) => first >= 0x84 && first <= 0xca),
    confirmed("openpgp", ({ text }) => text.startsWith("-----BEGIN PGP ")),
    armor({ "PGP MESSAGE": "envelope", "PGP SIGNATURE": "signature" }),
    armor({ "PGP PRIVATE KEY BLOCK": "private-key", "PGP PUBLIC KEY BLOCK": "public-key" }),
  ]),
  tool("sops", [sopsFile]),
  tool("openpgp", [
    confirmed("openpgp", (sample) => sample.search(/[\r\n]-----BEGIN PGP MESSAGE-----/, LONG_HEAD_SIZE)),
  ]),
  { format: "ssh", detect: sshKeysInText, load: async () => (await own()).sshKeys },
];

export const TOOLS: Record<ForeignFormat, () => Promise<Tool>> = {
  age: async () => (await import("./age.ts")).age,
  bletchley: async () => (await import("./bletchley.ts")).bletchley,
  // Its files have no magic, so it has no row: the user names it.
  cryptohelpers: async () => (await import("./cryptohelpers.ts")).cryptohelpers,
  "go-delphi": async () => (await import("./go-delphi.ts")).goDelphi,
  lockbox: async () => (await import("./lockbox.ts")).lockbox,
  minisign: async () => (await import("./minisign.ts")).minisign,
  openpgp: async () => (await import("./openpgp.ts")).openpgp,
  quark: async () => (await import("./quark.ts")).quark,
  seal: async () => (await import("./seal-header.ts")).seal,
  sigtool: async () => (await import("./sigtool.ts")).sigtool,
  sops: async () => (await import("./sops.ts")).sops,
  whisper: async () => (await import("./whisper.ts")).whisper,
};

export interface DetectOptions extends SampleOptions {
  /** The caller's word for the tool. It overrules all but kaon's own files and SSH keys. */
  told?: ForeignFormat | undefined;
}

/** What an input is; undefined if no format claims it. It consumes nothing. */
export async function detect(input: ByteReader, options: DetectOptions = {}): Promise<Found | undefined> {
  const sample = new Sample(input, await input.peek(HEAD_SIZE), options);
  const { told } = options;
  for (const { format, detect, load } of FORMATS) {
    if (told && format !== told && format !== "kaon" && detect !== sshKeyFile) continue;
    const claim = await detect(sample);
    if (claim) return { ...claim, format, load };
  }
  return told && { type: "envelope", format: told, load: tool(told, []).load };
}

function tool(format: ForeignFormat, detectors: readonly Detector[]): Row {
  return {
    format,
    load: async () => (await import("./tool-reader.ts")).readerOf(format, await TOOLS[format]()),
    async detect(sample) {
      for (const detector of detectors) {
        const claim = await detector(sample);
        if (claim) return claim;
      }
      return undefined;
    },
  };
}

/** A text that starts with a block under one of these labels. */
function armor(types: Record<string, ForeignType>): Detector {
  return ({ text }) => {
    const type = text.startsWith("-----BEGIN ") && types[/^-----BEGIN ([A-Z ]+)-----/.exec(text)?.[1] ?? ""];
    return type ? { type } : undefined;
  };
}

/** Every pattern must match. The first is anchored, so that a file which only mentions a format is not taken for it. */
function starts(type: ForeignType, ...patterns: RegExp[]): Detector {
  return ({ text, uncommented }) =>
    patterns.every((pattern) => pattern.test(type === "envelope" ? text : uncommented)) ? { type } : undefined;
}

/** Where there is no clear magic, the tool's own code looks at the structure of what could be its file. */
function confirmed(format: ForeignFormat, couldBe: (sample: Sample) => unknown): Detector {
  return async (sample) => {
    if (!(await couldBe(sample))) return undefined;
    const type = await (await TOOLS[format]()).confirm?.(await sample.input.peek(LONG_HEAD_SIZE));
    return type ? { type } : undefined;
  };
}

async function packetClaim(start: ByteReader, label?: string): Promise<Claim> {
  const packet = await peekType(start).catch(() => undefined);
  if (packet === "envelope" && label === "KAON PRIVATE KEYSET") return { type: "private-key", packet };
  return { type: packet ? fileTypeOf(packet) : "unknown", packet };
}

async function binaryPacket({ input }: Sample): Promise<Claim | undefined> {
  if (await isRecoded(input)) return { type: "unknown" };
  // Version 0 does not count: a zero ends the first name in a tar file.
  return (await peekVersion(input)) ? packetClaim(input) : undefined;
}

/** A block that holds a packet, wherever and however quoted `dearmor` would find it. A mere label is passed over. */
function armoredPacket(reach?: number): Detector {
  const start = [...ENCODED_MAGIC, ...Array(3).fill("[\\w+/=]")].map((character) => `[\\s>]{0,200}${character}`);
  const escapedLineEnd = String.raw`(?:\\{1,8}(?:[rn]|u000[adAD])|[%=]0[adAD]){0,4}`;
  const pattern = new RegExp(`-----BEGIN ([^\\r\\n]{0,64}?)-----${escapedLineEnd}(${start.join("")})`);
  return async (sample) => {
    const [, label, base64] = (await sample.search(pattern, reach)) ?? [];
    if (!base64) return undefined;
    return packetClaim(ByteReader.of(decodeBase64(base64.replace(/[\s>]/g, "")) ?? EMPTY), label);
  };
}

/** Its marker comes before any other block of ours, and a page that only shows one has no real signature. */
async function signedText(sample: Sample): Promise<Claim | undefined> {
  const [, label] = (await sample.search(/-----BEGIN KAON ([A-Z ]{1,60})-----/, LONG_HEAD_SIZE)) ?? [];
  const isSigned = label === "SIGNED TEXT" && (await armoredPacket()(sample))?.packet === "signature";
  return isSigned ? { type: "signed-text" } : undefined;
}

function secretsDocument({ head }: Sample): Claim | undefined {
  return isSecretsDocument(head) ? { type: "secrets" } : undefined;
}

const PEM_KEY = /^----[- ]BEGIN (?:(?:OPENSSH|RSA|EC|DSA|ENCRYPTED|SSH2) )?(PRIVATE|PUBLIC) KEY ?----/;
const SSH_KEY_LINE = /^(?:[a-z-]+(?:="[^"\r\n]*")?[, ]){0,16}(?:ssh|ecdsa|sk)-[\w@.-]{1,60}\s+AAAA/;

function sshKeyFile({ uncommented, isText }: Sample): Claim | undefined {
  const pem = PEM_KEY.exec(uncommented)?.[1];
  if (!isText || !(pem || SSH_KEY_LINE.test(uncommented))) return undefined;
  return { type: pem === "PRIVATE" ? "private-key" : "public-key" };
}

async function sshKeysInText({ input, isText, options }: Sample): Promise<Claim | undefined> {
  return isText && !options.unnamed ? (await own()).findSshKeys(input) : undefined;
}

/** YAML, JSON, dotenv or INI, and not a page or a program that shows some. */
const DATA_FILE = /^(?:[{[;%]|--- |(?:[\w./@-]+|"[^"\r\n]*"|'[^'\r\n]*')(?::\s|=| += ))/;
const SOPS_MAC = /(?:"mac": ?"|[\r\n](?: +mac: ["']?|sops_mac=|mac += ))ENC\[AES256_GCM,|[\r\n](```)/;

/** Its metadata comes last, and any number of values before it may be in the clear. */
async function sopsFile(sample: Sample): Promise<Claim | undefined> {
  const hasData = sample.uncommented === "" || sample.uncommented.startsWith("#") || DATA_FILE.test(sample.uncommented);
  const [mac, fence] = (hasData && (await sample.search(SOPS_MAC))) || [];
  return mac && !fence ? { type: "secrets" } : undefined;
}
