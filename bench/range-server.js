// node range-server.js FOLDER: serves ranges of its files on loopback, and logs the size of each reply to FOLDER/served.
// It is a process of its own, because the harness blocks while a command runs.
import { appendFileSync, createReadStream, statSync } from "node:fs";
import { createServer } from "node:http";
import { basename, join } from "node:path";
import { pipeline } from "node:stream";

const [folder] = process.argv.slice(2);
const server = createServer(({ url, headers }, response) => {
  const path = join(folder, basename(url));
  const { size } = statSync(path);
  const [, first, last] = /^bytes=(\d+)-(\d*)$/.exec(headers.range);
  const [start, end] = [Number(first), Math.min(Number(last || size), size - 1)];
  appendFileSync(join(folder, "served"), `${end + 1 - start}\n`);
  const range = { "content-range": `bytes ${start}-${end}/${size}`, "content-length": end + 1 - start };
  pipeline(createReadStream(path, { start, end }), response.writeHead(206, { ...range, etag: '"1"' }), () => {});
});
server.listen(0, "127.0.0.1", () => console.log(String(server.address().port)));
