import type { Pieces } from "../encoding/reader.ts";
import { MAX_SIGNATURE_SIZE } from "../keyset/private-keyset.ts";
import { FOLDER_SEGMENT_LOG } from "../message/content-header.ts";
import type { Plaintext } from "../message/range.ts";
import { bytesOf, END_RECORDS_SIZE } from "./zip-reader.ts";
import { SIGNATURES, SIZES, u64At } from "./zip-records.ts";

const UNIT = 2 ** FOLDER_SEGMENT_LOG;

/** The data of a packet that has this head, and a signature of this size after each segment. */
function dataIn(packet: Plaintext, size: number, headSize: number, signatureSize: number): Plaintext {
  const place = (offset: number): number => headSize + offset + Math.floor(offset / UNIT) * signatureSize;
  return {
    size,
    unit: packet.unit,
    hasHole: (start, end) => start < end && !!packet.hasHole?.(place(start), place(end - 1) + 1),
    async *range(start, end): Pieces {
      for (let at = start; at < end; at += UNIT - (at % UNIT)) {
        yield* packet.range(place(at), place(at) + Math.min(end - at, UNIT - (at % UNIT)));
      }
    },
  };
}

/**
 * Finds the ZIP in a packet whose head is lost, by its end records. One signature follows them, and they say how much
 * precedes them; the rest is the head. `zip` assumes the usual segments, so it is a guess until its entries check.
 */
export async function guessLayout(packet: Plaintext): Promise<{ zip?: Plaintext; endRecordsAt: number }> {
  let from = Math.max(packet.size - MAX_SIGNATURE_SIZE - END_RECORDS_SIZE, 0);
  // A hole past the end is a cut, before which the last end record may be that of a ZIP inside a file.
  while (from < packet.size && packet.hasHole?.(from, packet.size + 1)) from += packet.unit - (from % packet.unit);
  if (from >= packet.size) return { endRecordsAt: packet.size };
  const tail = await bytesOf(packet, from, packet.size);
  let at = tail.byteLength - SIZES.end;
  while (at >= 0 && tail.getUint32(at, true) !== SIGNATURES.end) at--;
  if (at < 0) return { endRecordsAt: packet.size };

  const isWide = at >= SIZES.locator && tail.getUint32(at - SIZES.locator, true) === SIGNATURES.locator;
  const before = isWide ? u64At(tail, at - 12) : tail.getUint32(at + 12, true) + tail.getUint32(at + 16, true);
  const recordsSize = isWide ? END_RECORDS_SIZE : SIZES.end;
  const endRecordsAt = from + at + SIZES.end - recordsSize;
  const signatureSize = packet.size - endRecordsAt - recordsSize;
  const headSize = endRecordsAt - before - Math.floor(before / UNIT) * signatureSize;
  // After more than a chunk, this is rather a ZIP that ends some other file.
  const isHead = headSize > 0 && headSize <= packet.unit;
  return { endRecordsAt, ...(isHead && { zip: dataIn(packet, before + recordsSize, headSize, signatureSize) }) };
}
