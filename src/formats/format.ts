import type { PacketType } from "../encoding/packet.ts";
import type { ByteReader, Pieces } from "../encoding/reader.ts";
import type { KaonError, Wording } from "../errors.ts";
import type { Policy } from "../keyset/policy.ts";
import type { PublicKeyset } from "../keyset/public-keyset.ts";
import type { KeyOptions, RecipientInfo } from "../message/open-envelope.ts";
import type { Registry } from "../schemes/registry.ts";
import type { TrustStore } from "../trust/trust.ts";
import type { ForeignKey, Unlock } from "./foreign-key.ts";

/** The tools whose files kaon knows. Later releases may add names. */
export type ForeignFormat =
  | "age"
  | "bletchley"
  | "cryptohelpers"
  | "go-delphi"
  | "lockbox"
  | "minisign"
  | "openpgp"
  | "quark"
  | "seal"
  | "sigtool"
  | "sops"
  | "whisper";

/** An `envelope` is encrypted data, `content` is data in the clear, and a `signature` is detached. */
export type ForeignType = "envelope" | "content" | "signature" | "public-key" | "private-key" | "secrets";

/** Whose file it is. "ssh" stands for PEM keys too. */
export type FileFormat = "kaon" | "ssh" | ForeignFormat;

/** What a file of any format is. Later releases may add types. */
export type FileType = ForeignType | "signed-text" | "team" | "unknown";

/** What a row of the table of formats says of a file that it claims. */
export interface Claim {
  type: FileType;
  /** Of the first packet, if the file is kaon's packets. A locked private keyset is an envelope. */
  packet?: PacketType | undefined;
}

export interface Found extends Claim {
  format: FileFormat;
  load(): Promise<Reader>;
}

/** What a header says, in one shape for every format. None of it has been verified. */
export interface Facts {
  format: FileFormat;
  type: FileType;
  /** For people: a finer name than its type, such as "clear-signed text". */
  kind?: string | undefined;
  postQuantum: boolean | null;
  /** KEMs and signature algorithms. */
  keyAlgorithms: string[];
  ciphers?: string[];
  hashes?: string[];
  recipients?: RecipientInfo[];
  signers?: { algorithm: string; fingerprint: string }[];
  keysets?: PublicKeyset[];
  /** Only of a secrets document, whose members both open it and sign changes to it. */
  members?: PublicKeyset[];
  /** Of a secrets document's values. */
  names?: string[];
  /** Only of another tool's file. */
  foreign?: ForeignInspection;
  /** Of its `Migration`. */
  recipe?: string | undefined;
}

export interface DescribeOptions {
  registry: Registry;
  /** Hears of each key in the file that kaon cannot use. */
  onSkip?: ((reason: KaonError) => void) | undefined;
}

/** What `inspect` and `audit` ask of a format. */
export interface Reader {
  describe(input: ByteReader, claim: Claim, options: DescribeOptions): Promise<Facts>;
}

/** A file of another tool. */
export interface Recognised {
  format: ForeignFormat;
  type: ForeignType;
}

/** What a file of another tool says of itself. None of it has been verified. */
export interface ForeignInspection extends Recognised {
  /** For people: a finer name than its type, such as "clear-signed text". */
  kind?: string;
  /** Of the file format, not of the tool. */
  version: string | null;
  cipher: string | null;
  /** Its key exchange, signature and passphrase algorithms, as far as the header shows them. */
  algorithms: string[];
  /** Null if the header does not tell. */
  postQuantum: boolean | null;
  /** Whether a change to encrypted data would be noticed without a signature; null if that is unknown or moot. */
  authenticated: boolean | null;
  /** Null if only a recipient can tell. */
  signed: boolean | null;
  /** `id` is in the tool's own notation. `kem` is "scrypt" or "passphrase" for a passphrase. */
  recipients: { kem: string; id: string | null }[];
  /** Whether kaon can decrypt, verify or use it. */
  readable: boolean;
  /** For people: how to move on from it. */
  migration: string;
}

export interface ForeignSignature {
  /** The signing key, as the tool names it; null if the file does not say and no key fitted. */
  fingerprint: string | null;
  /** The name of the key file that verified it. */
  keyName: string | null;
  /** The key that verified it, if that is an SSH key. */
  keyset: PublicKeyset | null;
  valid: boolean;
  /** For people: why it is not valid, or what is worth knowing though it is. */
  notes: string[];
}

/** The data of another tool's file. Show `warnings` to the user: they say what the format does not protect. */
export interface ForeignMessage<Data> {
  readonly format: ForeignFormat;
  readonly data: Data;
  /** Null if the file is not signed. It is final only once `data` has ended. */
  readonly signature: ForeignSignature | null;
  /** For people: what the format does not protect. */
  readonly warnings: string[];
}

export type OpenedForeign = ForeignMessage<Pieces>;

/** Who may have signed, and how strict to be. */
export interface Trust {
  /** If there are any, a signature by one of them is demanded. */
  from: readonly ForeignKey[];
  /** Candidates where `from` is empty. They demand nothing. */
  signers?: (() => Promise<readonly ForeignKey[]>) | undefined;
  allowUnverified?: boolean | undefined;
  trust?: TrustStore | undefined;
  policy?: Policy | undefined;
  wording?: Wording | undefined;
  /** For callers who go on to trust a signed file itself, not the data taken out of it. */
  refuseOtherText?: boolean | undefined;
}

/** What may open a file. A format passes over the keys that are not of its kind. */
export interface Access extends Trust {
  keys: readonly ForeignKey[];
  /** kaon's own keys, to which an age file can be encrypted. They are tried after `keys`. */
  keysets?: KeyOptions["keys"];
  /** Supplies the passphrase of the file itself. */
  unlock: Unlock;
}

/** What a format's `inspect` knows. Whatever it leaves out does not apply. */
export type ToolFacts = Partial<Omit<ForeignInspection, keyof Recognised | "migration"> & { migration: Migration }>;

/** How to move on from a file. */
export interface Migration {
  /** For people. */
  advice: string;
  /** The same as one shell line, for an audit to fill in. */
  recipe?: string;
}

/** Advice that is one command, and the words around it. */
export function byRunning(before: string, recipe: string, after = ""): Migration {
  return { advice: `${before}\`${recipe}\`${after}`, recipe };
}

export interface Opened {
  data: Pieces;
  signature?: ForeignSignature | null;
  /** The signature comes last, so `data` is unverified until it ends, and `signature` is filled in then. */
  verifiedAtEnd?: boolean;
  warnings?: string[];
}

export const isForeign = (found: Found | undefined): found is Found & Recognised =>
  found !== undefined && found.format !== "kaon" && found.format !== "ssh";

/** One tool's files. A format that kaon only recognises has `inspect` alone. */
export interface Tool {
  /** For a format with no clear magic: what these first bytes are, going by their structure. It never throws. */
  confirm?(head: Uint8Array): Promise<ForeignType | undefined>;
  inspect(input: ByteReader, type: ForeignType): Promise<ToolFacts>;
  /** Whether an encrypted file can show who sent it. */
  readonly provesSender?: boolean;
  /** Set if an encrypted file is a PEM block, around which `decrypt` passes over any text. */
  readonly pemLabel?: string;
  /** Whether an encrypted file's size shows that it holds no data. */
  isEmpty?(input: ByteReader): Promise<boolean>;
  decrypt?(input: ByteReader, access: Access): Promise<Opened>;
  verifyAttached?(input: ByteReader, trust: Trust): Promise<Opened>;
  verifyDetached?(data: ByteReader, signature: Uint8Array, trust: Trust): Promise<ForeignSignature>;
}

/** The advice for files that only their own tool opens. `command` is ours, and has no quote in it. */
export function migrationVia(command: string, format: ForeignFormat): Migration {
  return byRunning("convert it with ", `kaon rekey FILE --via-command '${command}' --only-format ${format} -r NEWKEY`);
}
