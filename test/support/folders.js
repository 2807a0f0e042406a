import { crc32 } from "node:zlib";

/** `{ size, read }` over bytes. `transferred` counts what was read. */
export function sourceOf(bytes) {
  const source = {
    size: bytes.length,
    transferred: 0,
    read(offset, length) {
      source.transferred += length;
      return bytes.subarray(offset, offset + length);
    },
  };
  return source;
}

/** A copy with some bytes overwritten at each offset. */
export function overwritten(bytes, ...offsets) {
  const copy = Buffer.from(bytes);
  for (const offset of offsets) copy.fill(0x55, offset, offset + 20);
  return copy;
}

function fields(...pairs) {
  return Buffer.concat(
    pairs.map(([width, value]) => {
      const bytes = Buffer.alloc(width);
      bytes.writeUIntLE(value, 0, width);
      return bytes;
    }),
  );
}

function header(entry) {
  const { name, data, method = 0, flags = 0x800, extra = Buffer.alloc(0) } = entry;
  const { size = data.length, packedSize = data.length, crc = crc32(data) } = entry;
  const nameBytes = Buffer.from(name);
  const shared = fields([2, 20], [2, flags], [2, method], [4, 0x210000], [4, crc], [4, packedSize], [4, size]);
  return [Buffer.concat([shared, fields([2, nameBytes.length], [2, extra.length])]), nameBytes, extra];
}

/** A ZIP that says whatever it is told to. An entry's `local` and `central` change only that header. */
export function rawZip(entries, { comment = Buffer.alloc(0), count = entries.length } = {}) {
  const [body, directory] = [[], []];
  for (const given of entries) {
    const entry = { ...given, data: Buffer.from(given.data ?? "") };
    const { mode = 0o100644, offset = Buffer.concat(body).length } = entry;
    body.push(fields([4, 0x04034b50]), ...header({ ...entry, ...entry.local }), entry.data, entry.after ?? Buffer.of());
    const [shared, ...rest] = header({ ...entry, ...entry.central });
    directory.push(
      fields([4, 0x02014b50], [2, 0x314]),
      shared,
      fields([6, 0], [2, 0], [2, mode], [4, offset]),
      ...rest,
    );
  }
  const [data, listing] = [Buffer.concat(body), Buffer.concat(directory)];
  const counts = fields([4, 0x06054b50], [4, 0], [2, count], [2, count]);
  return Buffer.concat([
    data,
    listing,
    counts,
    fields([4, listing.length], [4, data.length], [2, comment.length]),
    comment,
  ]);
}
