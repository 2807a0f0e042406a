import { KaonError } from "../errors.ts";
import type { KeyAlgorithm } from "../schemes/algorithm.ts";
import { foldName } from "../schemes/registry.ts";

/** Binds what is written and which signatures count. It never stops old data from being decrypted. */
export interface Policy {
  requirePostQuantum?: boolean | undefined;
  /** Refuses algorithms that rest on one kind of assumption alone. */
  requireHybrid?: boolean | undefined;
  /** The lowest NIST security category, 1 to 5. */
  minCategory?: number | undefined;
  /** Names of signature algorithms, KEMs, ciphers and hashes. Naming a hybrid's half does not deny the hybrid. */
  deny?: readonly string[] | undefined;
  /** Lets key services, and other recipients of unknown strength, pass the three demands on strength. */
  allowServices?: boolean | undefined;
}

/** A cipher or a hash is judged by its name alone. */
type Judged = Pick<KeyAlgorithm, "name" | "postQuantum" | "hybrid" | "category"> | string;

export const demandsStrength = ({ requirePostQuantum, requireHybrid, minCategory }: Policy = {}): boolean =>
  !!(requirePostQuantum || requireHybrid || minCategory);

function objection(policy: Policy, algorithm: Judged): string | undefined {
  const name = typeof algorithm === "string" ? algorithm : algorithm.name;
  if (policy.deny?.some((denied) => foldName(denied) === foldName(name))) return `${name} is denied`;
  if (typeof algorithm === "string") return undefined;
  if (policy.requirePostQuantum && !algorithm.postQuantum) return `${name} is not post-quantum`;
  if (policy.requireHybrid && !algorithm.hybrid) return `${name} is not a hybrid`;
  if (algorithm.category < (policy.minCategory ?? 0)) return `${name} is below category ${policy.minCategory}`;
  return undefined;
}

/** Why the policy refuses these algorithms; empty if it does not. */
export function policyObjections(policy: Policy | undefined, ...algorithms: Judged[]): string[] {
  return policy ? algorithms.flatMap((algorithm) => objection(policy, algorithm) ?? []) : [];
}

export function policyError(objections: readonly string[]): KaonError {
  return new KaonError("POLICY", `refused by policy: ${objections.join(", and ")}; use another algorithm or key`);
}

export function checkPolicy(policy: Policy | undefined, ...algorithms: Judged[]): void {
  const objections = policyObjections(policy, ...algorithms);
  if (objections.length > 0) throw policyError(objections);
}
