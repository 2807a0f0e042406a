export { SecretsDocument, type SecretsOptions, type ValueStatus } from "./document.ts";
export type { MemberChange } from "./membership.ts";
export type { SecretValue, ValueOptions } from "./opener.ts";
export type { SecretsPin } from "./pin.ts";
