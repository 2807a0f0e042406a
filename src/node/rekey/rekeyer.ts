import { textOutsideArmor } from "../../encoding/armor-reader.ts";
import { ByteReader, type Pieces, primed } from "../../encoding/reader.ts";
import { looseText } from "../../encoding/text.ts";
import type { Engine } from "../../envelope/engine.ts";
import { KaonError, warning } from "../../errors.ts";
import { heldBack, inspectAs, refusalOf } from "../../formats/foreign.ts";
import type { FileFormat, ForeignFormat, OpenedForeign, Recognised } from "../../formats/format.ts";
import { type Found, isForeign } from "../../formats/format.ts";
import { aloneInArmor, hasTextAround } from "../../formats/pem.ts";
import { TOOLS } from "../../formats/table.ts";
import { describeForeign } from "../../formats/tool-reader.ts";
import { MAX_WHOLE_SIZE } from "../../formats/whole-text.ts";
import { checkPolicy } from "../../keyset/policy.ts";
import { keyIdOf } from "../../keyset/public-keyset.ts";
import { admitRecipients, infosOf, keysetsAmong } from "../../keyset/recipients.ts";
import { checkCanSign } from "../../keyset/rules.ts";
import { NEWLY_SIGNED, type Rekeyed, type RekeyOptions, rekeyMessage } from "../../message/rekey.ts";
import { namedRecipients } from "../../message/rekey-plan.ts";
import { demandsSignature } from "../../message/signers.ts";
import { writeEncrypted } from "../../message/write-message.ts";
import { registry as builtIn } from "../../schemes/registry.ts";
import { DEFAULT_LEAF_HASH } from "../../schemes/symmetric.ts";
import { remembering } from "../../trust/trust.ts";
import type { Keyring } from "../keyring/keyring.ts";
import { describeSignature, gpgOpener } from "./gpg.ts";
import { type OpenedVia, openViaCommand, type Via, type ViaJob } from "./via.ts";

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

/** `noting`, for what another program opens. */
async function* notingVia(opened: OpenedVia, options: RekeyOptions, warnings: string[]): Pieces {
  yield* opened.data;
  warnings.push(...opened.warnings);
  if (options.resign && opened.signatures.length === 0) warnings.push(NEWLY_SIGNED);
  for (const signature of opened.signatures) {
    const fact = `its ${describeSignature(signature)} ${signature.valid ? "verified" : "was NOT verified"}`;
    const loss = warning(options, `${fact}, and a kaon file cannot carry it`, { reason: "signature_dropped" });
    warnings.push(options.resign ? `${fact}, and yours takes its place` : loss);
  }
}

/** Enough for any header that names recipients. */
const HEAD_SIZE = 2 ** 20;

interface Conversion extends RekeyerOptions, Handling {
  openVia: ((job: ViaJob) => OpenedVia) | undefined;
}

/** The data of another tool's file. What there is to say of it is added to `warnings`, at the latest as it ends. */
async function openOther(job: ViaJob, found: Recognised, options: Conversion, warnings: string[]): Promise<Pieces> {
  const { input, facts } = job;
  const { inPlace, openVia } = options;
  if (openVia) {
    const guarded = inPlace ? ByteReader.from(aloneInArmor(input)) : input;
    const data = notingVia(openVia({ ...job, input: guarded }), options, warnings);
    return inPlace ? data : heldBack(data);
  }
  const { pemLabel } = await TOOLS[found.format]();
  if (inPlace && pemLabel && hasTextAround(looseText(await input.peek(MAX_WHOLE_SIZE)), pemLabel)) {
    throw textOutsideArmor();
  }
  const opened = await options.openForeign(input, found.format, inPlace);
  warnings.push(...opened.warnings);
  const count = facts?.recipients.length ?? 0;
  if (count > 1) warnings.push(`it had ${count} recipients; any that is not among the new ones can no longer open it`);
  return noting(opened, options, warnings);
}

/** Decrypts another tool's file and encrypts its data as a kaon message. */
async function convert(input: ByteReader, found: Recognised, options: Conversion): Promise<Rekeyed> {
  const isReadable = options.via || (await TOOLS[found.format]()).decrypt;
  if (found.type !== "envelope" || !isReadable) throw await refusalOf(input, found, "an encrypted message");
  if (!options.to) {
    const what = describeForeign(found);
    throw new KaonError("USAGE", `the recipients of ${what} cannot be identified`, { reason: "recipients_needed" });
  }
  const { registry, policy, trust, now, signal, context, allowClassical, hideRecipients, resign: signWith } = options;
  const to = namedRecipients(options);
  // Text may be kept where binary data cannot be.
  const armor = /^\s*(-----BEGIN |\{)/.test(new TextDecoder().decode(await input.peek(64)));
  const facts = await inspectAs(ByteReader.of(await input.peek(HEAD_SIZE)), found).catch(() => undefined);
  // None of them is carried over, unless the caller has named that key again.
  const removed = facts?.recipients ?? [];
  const warnings: string[] = [];
  if (options.keepPassphrase && removed.some(({ kem }) => kem === "scrypt" || kem === "passphrase")) {
    warnings.push("the passphrase of another tool's file is not carried over");
  }
  const opened = await openOther({ input, facts, signal: options.until }, found, options, warnings);
  const data = await writeEncrypted(
    ByteReader.from(await primed(opened), input.sizeHint),
    {
      ...{ registry, policy, trust, now, signal, context, allowClassical, hideRecipients, signWith, to, armor },
      cipher: options.cipher ?? options.defaultCipher,
    },
    options.engine,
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
  /** Leaves the files of every other format as they are. */
  onlyFormat?: FileFormat | undefined;
  /**
   * Has another program decrypt the files of its format, and leaves all others as they are. It needs `to`. A command
   * gets each file on its stdin, and must exit with 0. gpg gets `passphrase` for a message that nothing else opens.
   */
  via?: Via | undefined;
  /** @internal With `via`. */
  allowUnverified?: boolean | undefined;
  /** @internal */
  openForeign: ForeignOpener;
}

/** The one format that is to change, if there is one. */
export const soleFormat = ({ via, onlyFormat }: RekeyerOptions): FileFormat | undefined =>
  via ? (via === "gpg" ? "openpgp" : via.format) : onlyFormat;

interface Handling {
  engine: Engine;
  /** The result replaces the input if all goes well, and is thrown away if not. */
  inPlace: boolean;
  /** Aborted once the caller has done with the result, whether or not it has read all of it. */
  until?: AbortSignal;
}

export type Rekeyer = (input: ByteReader, found: Found | undefined, how: Handling) => Promise<Rekeyed>;

const SHUT_OUT = "no key in your keyring opens the new file; only its other recipients can add you back";

function checkFormats(options: RekeyerOptions): void {
  const { via, onlyFormat = soleFormat(options) } = options;
  const isCommand = via !== "gpg" && typeof via?.command === "string" && via.command.trim() !== "";
  if (via && via !== "gpg" && !(isCommand && Object.hasOwn(TOOLS, via.format))) {
    throw new KaonError("USAGE", '`via` must be "gpg", or a `command` with the `format` that it decrypts');
  }
  if (onlyFormat !== soleFormat(options)) throw new KaonError("USAGE", `that program opens no ${onlyFormat} files`);
  if (onlyFormat && onlyFormat !== "kaon" && !Object.hasOwn(TOOLS, onlyFormat)) {
    throw new KaonError("USAGE", `\`onlyFormat\` must be one of kaon, ${Object.keys(TOOLS).join(", ")}`);
  }
  if (via && !options.to) {
    throw new KaonError("USAGE", "another tool's recipients cannot be kept", { reason: "recipients_needed" });
  }
  if (via && demandsSignature(options)) {
    throw new KaonError("USAGE", "the other program checks the signatures, so no signer can be demanded here");
  }
}

/** Options that would fail on every file fail here, once. */
function checkOptions(options: RekeyerOptions): void {
  checkFormats(options);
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

  const { via } = given;
  const openVia =
    via === "gpg"
      ? gpgOpener({ passphrase: given.passphrase, allowUnverified: given.allowUnverified && !given.resign })
      : via && ((job: ViaJob) => openViaCommand(via, job));

  return async (input, found, how) => {
    if (via && !found) {
      throw new KaonError("WRONG_TYPE", `its format is not ${soleFormat(given)}; check that it is the right file`);
    }
    const rekeyed = await (isForeign(found)
      ? convert(input, found, { ...options, ...how, openVia })
      : rekeyMessage(input, { ...options, inPlace: how.inPlace }, how.engine));
    // Whoever gives the whole new list has said who is to open it.
    if (!options.to && shutsOut(ownIds, rekeyed)) rekeyed.info.warnings.push(SHUT_OUT);
    return rekeyed;
  };
}
