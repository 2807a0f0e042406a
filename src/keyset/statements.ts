import { compareBytes, fromHex, toHex } from "../encoding/bytes.ts";
import { tuple } from "../encoding/frames.ts";
import { Fields } from "../encoding/msgpack-reader.ts";
import { encodeArray } from "../encoding/msgpack-writer.ts";
import { CLOCK_TOLERANCE } from "../encoding/time.ts";

export const FINGERPRINT_SIZE = 32;
export const MAX_STATEMENTS = 256;

/** Who a keyset says it belongs to. It is a claim by the key's holder, and nobody has checked it. */
export interface KeyIdentity {
  readonly name: string;
  readonly email: string | null;
  readonly comment: string | null;
  /** In Unix seconds. */
  readonly expires: number | null;
}

/** What a retired key signed stays good; what a compromised one signed does not. */
export type RevocationReason = "retired" | "compromised";

/** What a statement says. */
export type Claim =
  | { kind: "identity"; identity: KeyIdentity }
  | { kind: "revocation"; reason: RevocationReason; text: string | null }
  | { kind: "successor"; fingerprint: string }
  | { kind: "predecessor"; fingerprint: string };

export type Statement = (Claim | { kind: "unknown" }) & { time: number; body: Uint8Array; signature: Uint8Array };

type StatementOf<Kind> = Extract<Statement, { kind: Kind }>;

export function statementMessage(fingerprint: string, body: Uint8Array): Uint8Array {
  return tuple("kaon/1 statement", fromHex(fingerprint), body);
}

export function encodeClaim(claim: Claim, time: number): Uint8Array {
  if (claim.kind === "identity") {
    const { name, email, comment, expires } = claim.identity;
    return encodeArray([claim.kind, time, name, email, comment, expires]);
  }
  if (claim.kind === "revocation") return encodeArray([claim.kind, time, claim.reason, claim.text]);
  return encodeArray([claim.kind, time, fromHex(claim.fingerprint)]);
}

export function decodeStatement(body: Uint8Array, signature: Uint8Array): Statement {
  const fields = Fields.of(body, "keyset's statement");
  const kind = fields.str();
  const signed = { time: fields.int(), body, signature };
  const optionalText = (): string | null => (fields.nil() ? null : fields.str());
  switch (kind) {
    case "identity": {
      const names = { name: fields.str(), email: optionalText(), comment: optionalText() };
      return { ...signed, kind, identity: Object.freeze({ ...names, expires: fields.nil() ? null : fields.int() }) };
    }
    case "revocation":
      return { ...signed, kind, reason: fields.str() === "retired" ? "retired" : "compromised", text: optionalText() };
    case "successor":
    case "predecessor":
      return { ...signed, kind, fingerprint: toHex(fields.bin(FINGERPRINT_SIZE)) };
    default:
      return { ...signed, kind: "unknown" };
  }
}

export function ofKind<Kind extends Statement["kind"]>(
  statements: readonly Statement[],
  kind: Kind,
): StatementOf<Kind>[] {
  return statements.filter((statement): statement is StatementOf<Kind> => statement.kind === kind);
}

/** The one that counts comes first. Those from the future are left out, or a thief could outbid every later edit. */
export function identitiesAt(statements: readonly Statement[], now: number): StatementOf<"identity">[] {
  return ofKind(statements, "identity")
    .filter(({ time }) => time <= now + CLOCK_TOLERANCE)
    .sort((a, b) => b.time - a.time || compareBytes(b.body, a.body));
}

/** The revocation that counts for each reason is the earliest. */
export function revocationsFor(
  statements: readonly Statement[],
  reason: RevocationReason,
): StatementOf<"revocation">[] {
  return ofKind(statements, "revocation")
    .filter((statement) => statement.reason === reason)
    .sort((a, b) => a.time - b.time || compareBytes(a.body, b.body));
}
