export type { AgeRecipientOptions } from "./age/write.ts";
export type {
  FileFormat,
  FileType,
  ForeignFormat,
  ForeignInspection,
  ForeignMessage,
  ForeignSignature,
  ForeignType,
  Recognised,
} from "./format.ts";
export type { ForeignKeyInput } from "./key-files.ts";
export {
  type AgeOptions,
  decryptForeign,
  decryptForeignStream,
  encryptAge,
  encryptAgeStream,
  type ForeignDecryptOptions,
  type ForeignOptions,
  type ForeignVerifyOptions,
  inspectForeign,
  unpackForeign,
  verifyForeign,
} from "./operations.ts";
export { parseSshKeys, type SshKeyOptions, sshPublicBlob } from "./ssh.ts";
