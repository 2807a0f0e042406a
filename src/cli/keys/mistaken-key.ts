import { listSome } from "../../encoding/text.ts";
import { type KaonError, reworded } from "../../errors.ts";
import { defaultKeyWords } from "../../node/keys/environment.ts";
import { isFileLike, labelOf } from "../../node/keys/resolve.ts";
import type { Cli } from "../cli.ts";

/** An id, a key file, a group or a URI. */
const IS_NO_NAME = /^[0-9a-f]{16}$|^[0-9a-f]{64}$|\.(pub|key|asc|pem|txt)$|\/|^-$|^@|^[a-z][a-z\d+.-]+:\S/i;

/**
 * Other tools take a passphrase after -k, and nothing tells one from a mistyped name. The user's few keys show the
 * slip as well as the word does.
 */
export async function withoutKeyWord({ keyring }: Cli, error: KaonError, key: string | string[] = []) {
  const [source, words] = error.details.place === "KAON_KEY" ? ["KAON_KEY", defaultKeyWords()] : ["-k", [key].flat()];
  for (const word of words) {
    if (IS_NO_NAME.test(word) || isFileLike(word) || (await keyring.find(word)).length > 0) continue;
    const own = (await keyring.list()).filter((entry) => entry.private).map(labelOf);
    const yours = own.length > 0 ? `yours: ${listSome(own, 5)}` : "you have no private key";
    const fault = `no key in the keyring matches the value of ${source}, not shown as it may be a passphrase`;
    return reworded(error, `${fault}; ${yours}`);
  }
  return error;
}
