import { looseText } from "../../encoding/text.ts";
import { hasCode } from "../../errors.ts";
import type { PublicKeyset } from "../../keyset/public-keyset.ts";
import { sshPublicBlob } from "./public-key.ts";

/** Undefined for a keyset that has no SSH form. */
export function sshBlobOf(keyset: PublicKeyset): Uint8Array | undefined {
  try {
    return sshPublicBlob(keyset);
  } catch (error) {
    if (hasCode(error, "UNSUPPORTED")) return undefined;
    throw error;
  }
}

/** As in "ssh-ed25519", the first field of the SSH form; empty if there is none. */
export function sshTypeOf(keyset: PublicKeyset): string {
  const blob = sshBlobOf(keyset);
  return blob ? looseText(blob.subarray(4, 4 + (blob[3] as number))) : "";
}
