import { quoted } from "../encoding/text.ts";
import { currentTime } from "../encoding/time.ts";
import type { EnvelopeHeader } from "../envelope/envelope.ts";
import { kemsOf, type Stanza } from "../envelope/stanza.ts";
import { KaonError } from "../errors.ts";
import { distinctKeysets, type HasPublic } from "../keyset/lookup.ts";
import { policyObjections } from "../keyset/policy.ts";
import { keyIdOf, type PublicKeyset } from "../keyset/public-keyset.ts";
import { describeKey } from "../keyset/rules.ts";
import type { Awaitable } from "../schemes/algorithm.ts";
import { registry as builtIn } from "../schemes/registry.ts";
import { DEFAULT_CIPHER } from "../schemes/symmetric.ts";
import { describeRecipient, type KeyOptions } from "./open-envelope.ts";

/** A keyset, or its id or fingerprint in lower-case hex. */
export type KeyReference = HasPublic | string;

/** Who a message is to be encrypted to, and how. With no `to`, `add` or `remove`, recipients move to successors. */
export interface RekeyTarget extends KeyOptions {
  /** The whole new list. Every other way into the message is dropped, a passphrase too. */
  to?: readonly HasPublic[] | undefined;
  add?: readonly HasPublic[] | undefined;
  /** A recipient whose successor is listed here goes too. */
  remove?: readonly KeyReference[] | undefined;
  /** With `to`: a passphrase that opens the message still does afterwards. */
  keepPassphrase?: boolean | undefined;
  /** Finds the recipients who stay, since a message holds only their ids. Those in `keys` need not be repeated. */
  known?: readonly HasPublic[] | ((id: string) => Awaitable<HasPublic | undefined>) | undefined;
  /** The keyset that replaced this one. Answer only for rotations that the user has confirmed. */
  successorOf?: ((keyset: PublicKeyset) => Awaitable<HasPublic | undefined>) | undefined;
  /** By default the message keeps its own, unless the policy denies that. */
  cipher?: string | undefined;
  /** Takes the place of a cipher that the policy denies; AES-256-GCM by default. */
  defaultCipher?: string | undefined;
  /** By default new recipients are hidden if any present one is. */
  hideRecipients?: boolean | undefined;
  /** Accepts recipients that are not post-quantum. */
  allowClassical?: boolean | undefined;
}

export interface RekeyPlan {
  /** "extended" keeps the file key and every stanza, and "reencrypted" keeps neither. */
  action: "unchanged" | "extended" | "reencrypted";
  /** The keysets to make stanzas for. */
  to: PublicKeyset[];
  /** The stanzas whose holders will be shut out, as far as a stanza tells. */
  dropped: Stanza[];
  cipher: string;
  hideRecipients: boolean;
}

export function idOf(reference: KeyReference): string {
  if (typeof reference !== "string") return (distinctKeysets([reference])[0] as PublicKeyset).id;
  if (/^([0-9a-f]{16}|[0-9a-f]{64})$/.test(reference)) return keyIdOf(reference);
  throw new KaonError("USAGE", `${quoted(reference)} is not an id or a fingerprint in lower-case hex`);
}

const idIn = (stanza: Stanza): string | null => describeRecipient(stanza).id;
const isHidden = (stanza: Stanza): boolean => stanza.kind === "kem" && stanza.id.length === 0;

/** Neither a passphrase nor a key that its id could find. */
export const isOpaque = (stanza: Stanza): boolean => isHidden(stanza) || stanza.kind === "unknown";

function unidentified(stanza: Stanza): KaonError {
  const id = idIn(stanza);
  const [who, remedy] = id
    ? [`the unknown key ${id}`, `import it, drop it with --remove ${id}, or`]
    : stanza.kind === "unknown"
      ? [`a key of the unknown KEM ${quoted(stanza.type)}`, "load its plugin, or"]
      : ["a hidden recipient", "to replace them,"];
  return new KaonError("USAGE", `it is encrypted to ${who}; ${remedy} name every recipient with -r (library: to)`);
}

async function findKnown(id: string, { known = [] }: RekeyTarget): Promise<PublicKeyset | undefined> {
  const candidates = typeof known === "function" ? [await known(id)].filter((found) => !!found) : known;
  const matches = distinctKeysets(candidates).filter((keyset) => keyset.id === id);
  return matches.length === 1 ? matches[0] : undefined;
}

/** Asking for the caller's own keys may unlock them, so they come last. */
async function identify(stanza: Stanza, target: RekeyTarget): Promise<PublicKeyset> {
  const { keys = [], add = [] } = target;
  const id = idIn(stanza);
  if (!id) throw unidentified(stanza);
  const found = (await findKnown(id, target)) ?? (await findKnown(id, { known: add }));
  if (found) return found;
  for await (const key of typeof keys === "function" ? await keys([describeRecipient(stanza)]) : keys) {
    if (key.public.id === id) return key.public;
  }
  throw unidentified(stanza);
}

/** The keysets that replaced this one, the newest last. */
async function successorsOf(keyset: PublicKeyset | undefined, target: RekeyTarget): Promise<PublicKeyset[]> {
  const chain = keyset ? [keyset] : [];
  for (const member of chain) {
    const next = (await target.successorOf?.(member))?.public;
    if (next && !chain.some(({ id }) => id === next.id)) chain.push(next);
  }
  return chain.slice(1);
}

function chooseCipher(present: string, target: RekeyTarget): string {
  const { registry = builtIn, defaultCipher = DEFAULT_CIPHER } = target;
  const wanted = target.cipher ?? (policyObjections(target.policy, present).length > 0 ? defaultCipher : undefined);
  return wanted === undefined ? present : registry.cipher(wanted).name;
}

/** The keysets that `to` and `add` name, less those of `remove`. */
export function namedRecipients({ to = [], add = [], remove = [] }: RekeyTarget): PublicKeyset[] {
  if (![to, add, remove].every(Array.isArray)) throw new KaonError("USAGE", "`to`, `add` and `remove` must be arrays");
  const removed = remove.map(idOf);
  const both = distinctKeysets(add).find(({ id }) => removed.includes(id));
  if (both) throw new KaonError("USAGE", `${describeKey(both)} is both added and removed; choose one`);
  return distinctKeysets([...to, ...add]).filter(({ id }) => !removed.includes(id));
}

/** Without `to`: who is removed, and whether anyone has a successor to move to. */
async function reviewRecipients(stanzas: readonly Stanza[], target: RekeyTarget) {
  const removed = (target.remove ?? []).map(idOf);
  const opaque = removed.length > 0 && stanzas.find(isOpaque);
  // It may be the very key that is to go.
  if (opaque) throw unidentified(opaque);
  const staying: Stanza[] = [];
  let rotated = false;
  for (const stanza of stanzas) {
    const id = idIn(stanza);
    const later = id ? await successorsOf(await findKnown(id, target), target) : [];
    if (!removed.some((gone) => gone === id || later.some((keyset) => keyset.id === gone))) staying.push(stanza);
    rotated ||= later.length > 0;
  }
  return { staying, rotated: rotated && removed.length === 0 && !target.add?.length };
}

/**
 * Decides from the header alone, which is not authentic yet: act on the plan only after its MAC has verified.
 * `fresh` asks for a new file key even where the header would do.
 */
export async function planRekey(header: EnvelopeHeader, target: RekeyTarget, fresh = false): Promise<RekeyPlan> {
  const { stanzas } = header;
  const named = namedRecipients(target);
  const isNamed = (stanza: Stanza): boolean =>
    stanza.kind === "scrypt" ? !!target.keepPassphrase : named.some(({ id }) => id === idIn(stanza));
  const { staying, rotated } = target.to
    ? { staying: stanzas.filter(isNamed), rotated: false }
    : await reviewRecipients(stanzas, target);
  const cipher = chooseCipher(header.cipherName, target);
  const hideRecipients = target.hideRecipients ?? stanzas.some(isHidden);
  const wronglyShown =
    target.hideRecipients !== undefined &&
    stanzas.some((stanza) => stanza.kind === "kem" && isHidden(stanza) !== hideRecipients);

  if (!fresh && !rotated && !wronglyShown && staying.length === stanzas.length && cipher === header.cipherName) {
    const to = named.filter(({ id }) => !stanzas.some((stanza) => idIn(stanza) === id));
    return { action: to.length > 0 ? "extended" : "unchanged", to, dropped: [], cipher, hideRecipients };
  }

  const kept: PublicKeyset[] = [];
  for (const stanza of target.to ? [] : staying.filter(({ kind }) => kind !== "scrypt")) {
    const keyset = await identify(stanza, target);
    // A rotated key is retired, so a new file key could not be wrapped for it anyway.
    kept.push((await successorsOf(keyset, target)).at(-1) ?? keyset);
  }
  const to = distinctKeysets([...kept, ...named]);
  const dropped = stanzas.filter((stanza) =>
    stanza.kind === "scrypt" ? !staying.includes(stanza) : !to.some(({ id }) => id === idIn(stanza)),
  );
  if (to.length === 0 && dropped.length === stanzas.length) {
    throw new KaonError("USAGE", "that would leave no recipient, so nobody could open it; add one with --add");
  }
  return { action: "reencrypted", to, dropped, cipher, hideRecipients };
}

function lingering(keyset: PublicKeyset, later: readonly PublicKeyset[], target: RekeyTarget): string | undefined {
  const status = keyset.statusAt(currentTime(target.now));
  const [who, next] = [describeKey(keyset), keyset.successor && keyIdOf(keyset.successor)];
  if (later.length > 0) return `${who} has been replaced, but is still a recipient; \`kaon rekey\` alone moves it`;
  if (next) {
    const confirm = `check that with its owner, import it, and run \`kaon key trust ${next} verified\``;
    return `${who} names ${next} as its successor, which awaits your confirmation; ${confirm}`;
  }
  return status === "active" ? undefined : `${who} is ${status}, but is still a recipient; use --remove ${keyset.id}`;
}

/** For people: what is wrong with the stanzas that are left as they are. */
export async function concernsAbout(stanzas: readonly Stanza[], target: RekeyTarget): Promise<string[]> {
  const objections = policyObjections(target.policy, ...kemsOf(stanzas, target.registry));
  const concerns = objections.map((reason) => `against policy: ${reason}; use -r or --remove`);
  if (stanzas.some(isOpaque)) concerns.push("some recipients cannot be identified, so they stay as they are");
  for (const id of stanzas.map(idIn)) {
    const keyset = id ? await findKnown(id, target) : undefined;
    const concern = keyset && lingering(keyset, await successorsOf(keyset, target), target);
    if (concern) concerns.push(concern);
  }
  return concerns;
}
