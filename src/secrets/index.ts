export { SecretsDocument, type SecretsOptions, type ValueStatus } from "./document.ts";
export type { MemberKeys } from "./document-key.ts";
export type { MemberChange, MemberOptions } from "./membership.ts";
export type { SecretValue, ValueOptions } from "./opener.ts";
export type { SecretsPin, TrustOptions } from "./pin.ts";
