import { editDistance, quoted } from "../encoding/text.ts";
import { KaonError } from "../errors.ts";
import { registry as builtIn } from "../schemes/registry.ts";
import { checkPolicyShape, deniedName, POLICY_RULES } from "./policy.ts";
import type { CommonOptions } from "./rules.ts";

// An option that a call does not know is ignored, so that one object can serve several. Not where that drops a check.

const GUARDS = [
  "from",
  "policy",
  "trust",
  "context",
  "purpose",
  "threshold",
  "signWith",
  "requireSignature",
  "refuseForwarded",
];

/** Only these calls have them, so in any other a like name may be the program's own. */
const OWN_GUARDS: { [kind in CallKind]?: string[] } = {
  encrypt: ["hideRecipients"],
  folder: ["exclude"],
  rekey: ["dryRun", "onlyTo", "hideRecipients"],
};

const TO_SIGN = "name the signer with `signWith`";
const TO_BIND = "bind a message to its use with `context`";
const SIGNERS = { key: TO_SIGN, sign: TO_SIGN, signer: TO_SIGN };
const OPENING = { purpose: TO_BIND, threshold: "a message has one signer; use detached signatures for more" };

/** For each kind of call, the options of other calls that it would ignore, and what to do instead. */
const IGNORED = {
  encrypt: { purpose: TO_BIND, ...SIGNERS },
  pack: { purpose: TO_BIND, ...SIGNERS, to: "use `encrypt`", passphrase: "use `encrypt`" },
  open: OPENING,
  rekey: OPENING,
  folder: {},
  keys: { policy: "this one reads the config's, so give a stricter one to each call" },
  detached: { context: "bind a detached signature to its use with `purpose`" },
  foreign: {
    context: "only kaon's own messages have one",
    purpose: "only kaon's own signatures have one",
    threshold: "it has one signer",
  },
  secrets: { from: "give it to `get`", requireSignature: "give it to `get`", signWith: "give it to `set`" },
  value: { context: "a value is bound to its name and document already", key: TO_SIGN },
  other: {},
} satisfies Record<string, Record<string, string>>;

/** What a call does, as far as its options go. */
export type CallKind = keyof typeof IGNORED;

const STEM_LENGTH = 10;

const sorted = (word: string): string => [...word].sort().join("");

function isSlipFor(guard: string, name: string): boolean {
  const [meant, typed] = [guard.toLowerCase(), name.toLowerCase()];
  // Another ending, as in `requireSigned`.
  if (GUARDS.includes(guard) && meant.length > STEM_LENGTH && typed.startsWith(meant.slice(0, STEM_LENGTH)))
    return true;
  if (Math.abs(meant.length - typed.length) > 2 || meant[0] !== typed[0] || name === "content") return false;
  return sorted(meant) === sorted(typed) || editDistance(meant, typed) <= (meant.length > 8 ? 2 : 1);
}

function faultOf(name: string, options: Record<string, unknown>, kind: CallKind): string | undefined {
  const value = options[name];
  if (value === undefined || value === null || value === false || value === "") return undefined;
  if ((name === "threshold" && value === 1) || (Object.hasOwn(SIGNERS, name) && options.signWith)) return undefined;
  // A decrypted message's fields may be spread into the options, and its `signer` is a public keyset.
  if (name === "signer" && typeof (value as { sign?: unknown }).sign !== "function") return undefined;
  if (Object.hasOwn(IGNORED[kind], name)) return (IGNORED[kind] as Record<string, string>)[name];
  if (Object.hasOwn(POLICY_RULES, name) && name !== "allowServices") return "put it inside `policy`";
  const meant = [...GUARDS, ...(OWN_GUARDS[kind] ?? [])].find(
    (guard) => options[guard] === undefined && isSlipFor(guard, name),
  );
  return meant && `did you mean \`${meant}\`?`;
}

/** Refuses, before any work, an option or a policy that asks for a check and would not get it. */
export function checkOptions(options: CommonOptions, kind: CallKind = "other"): void {
  for (const name of Object.keys(options)) {
    const fault = faultOf(name, options as Record<string, unknown>, kind);
    if (!fault) continue;
    const facts = { reason: "ignored_option", details: { name } } as const;
    throw new KaonError("USAGE", `this call would ignore the option ${quoted(name)}; ${fault}`, facts);
  }
  checkPolicyShape(options.policy);
  for (const name of options.policy?.deny ?? []) deniedName(name, options.registry ?? builtIn);
}
