import { textOutsideArmor } from "../../encoding/armor-reader.ts";
import { ByteReader, type Pieces, primed } from "../../encoding/reader.ts";
import { looseText } from "../../encoding/text.ts";
import type { Engine } from "../../envelope/engine.ts";
import { KaonError, warning } from "../../errors.ts";
import { inspectAs, refusalOf } from "../../formats/foreign.ts";
import type { ForeignFormat, OpenedForeign, Recognised } from "../../formats/format.ts";
import { type Found, isForeign } from "../../formats/format.ts";
import { hasTextAround } from "../../formats/pem.ts";
import { TOOLS } from "../../formats/table.ts";
import { describeForeign } from "../../formats/tool-reader.ts";
import { MAX_WHOLE_SIZE } from "../../formats/whole-text.ts";
import { checkPolicy } from "../../keyset/policy.ts";
import { keyIdOf } from "../../keyset/public-keyset.ts";
import { admitRecipients, infosOf, keysetsAmong } from "../../keyset/recipients.ts";
import { checkCanSign } from "../../keyset/rules.ts";
import type { RecipientInfo } from "../../message/open-envelope.ts";
import { NEWLY_SIGNED, type Rekeyed, type RekeyOptions, rekeyMessage } from "../../message/rekey.ts";
import { namedRecipients } from "../../message/rekey-plan.ts";
import { writeEncrypted } from "../../message/write-message.ts";
import { registry as builtIn } from "../../schemes/registry.ts";
import { DEFAULT_LEAF_HASH } from "../../schemes/symmetric.ts";
import { remembering } from "../../trust/trust.ts";
import type { Keyring } from "../keyring/keyring.ts";

/** Opens another tool's file. With `provisional`, its data may be unverified until it has ended. */
export type ForeignOpener = (input: ByteReader, format: ForeignFormat, provisional: boolean) => Promise<OpenedForeign>;

/** Whether a file was signed is known only at its end, so that is when `warnings` is complete. */
async function* noting(opened: OpenedForeign, options: RekeyOptions, warnings: string[]): Pieces {
  yield* opened.data;
  if (options.resign && opened.signature && !opened.signature.valid) {
    throw new KaonError("UNKNOWN_SIGNER", "its signature must verify before it is replaced", {
      reason: "resign_unverified",
    });
  }
  if (options.resign && !opened.signature) warnings.push(NEWLY_SIGNED);
  if (options.resign || !opened.signature) return;
  const state = opened.signature.valid ? "verified" : "was NOT verified";
  const loss = `its ${opened.format} signature ${state}, and a kaon file cannot carry it`;
  warnings.push(warning(options, loss, { reason: "signature_dropped" }));
}

/** Enough for any header that names recipients. */
const HEAD_SIZE = 2 ** 20;

/** None of them is carried over, unless the caller has named that key again. */
async function formerRecipients(input: ByteReader, found: Recognised): Promise<RecipientInfo[]> {
  const facts = await inspectAs(ByteReader.of(await input.peek(HEAD_SIZE)), found).catch(() => undefined);
  return facts?.recipients ?? [];
}

/** Decrypts another tool's file and encrypts its data as a kaon message. */
async function convert(
  input: ByteReader,
  found: Recognised,
  options: RekeyOptions & { openForeign: ForeignOpener; inPlace: boolean },
  engine: Engine,
): Promise<Rekeyed> {
  const { decrypt, pemLabel } = await TOOLS[found.format]();
  if (found.type !== "envelope" || !decrypt) throw await refusalOf(input, found, "an encrypted message");
  if (!options.to) {
    const what = describeForeign(found);
    throw new KaonError("USAGE", `the recipients of ${what} cannot be identified`, { reason: "recipients_needed" });
  }
  if (options.inPlace && pemLabel && hasTextAround(looseText(await input.peek(MAX_WHOLE_SIZE)), pemLabel)) {
    throw textOutsideArmor();
  }
  const { registry, policy, trust, now, signal, context, allowClassical, hideRecipients, resign: signWith } = options;
  const to = namedRecipients(options);
  // Text may be kept where binary data cannot be.
  const armor = /^\s*(-----BEGIN |\{)/.test(new TextDecoder().decode(await input.peek(64)));
  const removed = await formerRecipients(input, found);
  const opened = await options.openForeign(input, found.format, options.inPlace);
  const warnings = [...opened.warnings];
  if (removed.length > 1) {
    warnings.push(`it had ${removed.length} recipients; any that is not among the new ones can no longer open it`);
  }
  const plaintext = ByteReader.from(await primed(noting(opened, options, warnings)), input.sizeHint);
  const data = await writeEncrypted(
    plaintext,
    {
      ...{ registry, policy, trust, now, signal, context, allowClassical, hideRecipients, signWith, to, armor },
      cipher: options.cipher ?? options.defaultCipher,
    },
    engine,
  );
  const added = to.flatMap(infosOf);
  return { info: { action: "reencrypted", added, removed, warnings }, to: keysetsAmong(to), data };
}

/** What rekeying a file adds to rekeying a message. */
export interface RekeyerOptions extends RekeyOptions {
  /** Serves as `trust` where that is not given, and tells which keys are your own. */
  keyring?: Keyring | undefined;
  /** The tool that wrote the files that are named, where content does not show that. Folders go by content. */
  format?: ForeignFormat | undefined;
  /** @internal */
  openForeign: ForeignOpener;
}

/** `inPlace`: the result replaces the input if all goes well, and is thrown away if not. */
export type Rekeyer = (
  input: ByteReader,
  found: Found | undefined,
  how: { engine: Engine; inPlace: boolean },
) => Promise<Rekeyed>;

const SHUT_OUT = "no key in your keyring opens the new file; only its other recipients can add you back";

/** Options that would fail on every file fail here, once. */
function checkOptions(options: RekeyOptions): void {
  const to = namedRecipients(options);
  if (options.to && to.length === 0 && !options.keepPassphrase) {
    throw new KaonError("USAGE", "that would leave no recipient, so nobody could open the files", {
      reason: "recipients_needed",
    });
  }
  admitRecipients({ ...options, to, passphrase: undefined });
  if (options.cipher !== undefined)
    checkPolicy(options.policy, (options.registry ?? builtIn).cipher(options.cipher).name);
  if (options.resign) checkCanSign(options.resign.public, DEFAULT_LEAF_HASH, options);
}

function shutsOut(ownIds: readonly string[], { info, to }: Rekeyed): boolean {
  const isOwn = ({ id }: { id: string | null }): boolean => id !== null && ownIds.includes(id);
  return info.removed.some(isOwn) && !to.some(isOwn);
}

/** Rekeys one input after another, of any format, asking the keyring each question once. */
export function createRekeyer(given: RekeyerOptions): Rekeyer {
  checkOptions(given);
  const store = given.trust ?? given.keyring;
  const ownIds = given.keyring?.own().map(keyIdOf) ?? [];
  const options = { ...given, trust: store && remembering(store) };

  return async (input, found, { engine, inPlace }) => {
    const rekeyed = await (isForeign(found)
      ? convert(input, found, { ...options, inPlace }, engine)
      : rekeyMessage(input, { ...options, refuseOtherText: inPlace }, engine));
    // Whoever gives the whole new list has said who is to open it.
    if (!options.to && shutsOut(ownIds, rekeyed)) rekeyed.info.warnings.push(SHUT_OUT);
    return rekeyed;
  };
}
