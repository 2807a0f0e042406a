export { type AuditOptions, auditFiles } from "./audit/audit.ts";
export type { AuditedKey, AuditFinding, SkippedPath } from "./audit/finding.ts";
export { decryptFile, encryptFile, type FileOptions, signFile, verifyFile } from "./files.ts";
export { type KeyEntry, Keyring, type KeyringOptions } from "./keyring/keyring.ts";
export type { Trust } from "./keyring/trust.ts";
export { type RekeyFilesOptions, rekeyFiles } from "./rekey/operations.ts";
export type { RekeyedFile } from "./rekey/rekey-files.ts";
export type { PinRequest, Pkcs11Options } from "./tokens/pins.ts";
export { Pkcs11 } from "./tokens/pkcs11.ts";
