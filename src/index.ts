export type { Value } from "./encoding/msgpack-writer.ts";
export type { Passphrase } from "./envelope/passphrase.ts";
export type { EnvelopeFacts, Identity, Recipient, RecipientInfo, Stanza, Strength } from "./envelope/stanza.ts";
export type { ErrorDetails } from "./error-reasons.ts";
export { type ErrorCode, type ErrorFacts, type ErrorReason, KaonError } from "./errors.ts";
export type { FolderEntry } from "./folder/entry.ts";
export { encryptFolderStream, type NewEntry, type OpenedFolder, openFolder } from "./folder/folder.ts";
export { createPublicKeyset, type GenerateOptions, generateKeyset } from "./keyset/generate.ts";
export type { HeldKey, KeyProvider } from "./keyset/held.ts";
export type { KeysetLookup } from "./keyset/lookup.ts";
export { backUpKeyset, restoreKeyset, splitKeyset } from "./keyset/paper.ts";
export { type ParseOptions, parseKeyset } from "./keyset/parse.ts";
export type { Policy } from "./keyset/policy.ts";
export type { DecryptionKey, Keyset, PrivateKey, PrivateKeyset, SigningKey } from "./keyset/private-keyset.ts";
export type { KeyStatus, PublicKeyset } from "./keyset/public-keyset.ts";
export { type Addressee, type Quorum, quorum } from "./keyset/recipients.ts";
export type { KeyIdentity } from "./keyset/statements.ts";
export { editKeyset, revokeKeyset, rotateKeyset, type Updated } from "./keyset/update.ts";
export type { DecryptOptions, MessageInfo, UnpackOptions } from "./message/admit.ts";
export type { Approval } from "./message/approvals.ts";
export { type ApprovalRequest, type ApproveOptions, approve } from "./message/approve.ts";
export type { SignOptions } from "./message/detached.ts";
export type { Input } from "./message/input.ts";
export { type Inspection, inspect } from "./message/inspect.ts";
export type { KeyResolver } from "./message/open-envelope.ts";
export {
  decrypt,
  decryptRange,
  decryptStream,
  encrypt,
  encryptStream,
  type Opened,
  openMessage,
  pack,
  packStream,
  type SeekableMessage,
  sign,
  unpack,
  unpackStream,
  verify,
} from "./message/operations.ts";
export type { RandomAccess, RangeOptions } from "./message/range.ts";
export type { RekeyInfo, RekeyOptions } from "./message/rekey.ts";
export { rekey, rekeyStream } from "./message/rekey-operations.ts";
export {
  type SignTextOptions,
  signText,
  type VerifiedText,
  type VerifyTextOptions,
  verifyText,
} from "./message/signed-text.ts";
export type { SignatureInfo } from "./message/signers.ts";
export type { Verified, VerifyOptions } from "./message/verify-detached.ts";
export type { EncryptOptions, PackOptions } from "./message/write-message.ts";
export type { Cipher, KemAlgorithm, Plugin, Scheme, SignAlgorithm } from "./schemes/algorithm.ts";
export { type ConformanceOptions, checkPlugin } from "./schemes/conformance.ts";
export { type Registry, registry } from "./schemes/registry.ts";
export {
  type FormerTeamMember,
  type ReadTeamOptions,
  readTeam,
  type Team,
  type TeamChange,
  type TeamMember,
  type TeamRemoval,
  type TeamRole,
} from "./trust/team.ts";
export { type CreateTeamOptions, changeTeam, createTeam, type TeamEdit } from "./trust/team-writer.ts";
export type { JudgingOptions, Standing, Trust, TrustStore } from "./trust/trust.ts";
