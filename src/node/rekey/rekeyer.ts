import type { ByteReader } from "../../encoding/reader.ts";
import type { Engine } from "../../envelope/engine.ts";
import { KaonError } from "../../errors.ts";
import { type ForeignFormat, type Found, isForeign } from "../../formats/format.ts";
import { checkPolicy } from "../../keyset/policy.ts";
import { keyIdOf } from "../../keyset/public-keyset.ts";
import { admitRecipients } from "../../keyset/recipients.ts";
import { checkCanSign } from "../../keyset/rules.ts";
import { type Rekeyed, type RekeyOptions, rekeyMessage } from "../../message/rekey.ts";
import { namedRecipients } from "../../message/rekey-plan.ts";
import { registry as builtIn } from "../../schemes/registry.ts";
import { DEFAULT_LEAF_HASH } from "../../schemes/symmetric.ts";
import { remembering } from "../../trust/trust.ts";
import type { Keyring } from "../keyring/keyring.ts";
import { convert, type ForeignOpener } from "./convert.ts";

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
