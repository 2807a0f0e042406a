import { concat } from "../../encoding/bytes.ts";
import { decodeText, quoted, splitLines } from "../../encoding/text.ts";
import { KaonError } from "../../errors.ts";
import { type HttpReply, isSecure, request, shownUrl as shown } from "../io/http.ts";

const TIME_LIMIT_MS = 15_000;
const MAX_SIZE = 2 ** 22;
/** GitHub's rule, with the underscore that managed accounts have. */
const GITHUB_USER = /^[a-z\d][\w-]{0,38}$/i;

function checkedUrl(text: string): URL {
  const refuse = (fault: string) =>
    new KaonError("USAGE", `the address of the keys ${fault}; write https://HOST/PATH, or download the file first`);
  if (!URL.canParse(text)) throw refuse("is not a URL");
  const url = new URL(text);
  if (url.username || url.password) throw refuse("holds a user name or password");
  if (!isSecure(url)) throw refuse("is not https");
  return url;
}

function urlOf(address: string): URL {
  if (!/^github:/i.test(address)) return checkedUrl(address);
  const user = address.slice("github:".length);
  if (!GITHUB_USER.test(user)) {
    throw new KaonError("USAGE", `${quoted(user)} is not a GitHub user name; write github:USER, as in github:octocat`);
  }
  const base = process.env.KAON_GITHUB_URL || "https://github.com";
  return checkedUrl(`${base.replace(/\/$/, "")}/${user}.keys`);
}

async function bodyOf({ body, url }: HttpReply): Promise<Uint8Array> {
  const pieces: Uint8Array[] = [];
  let size = 0;
  // Counted as it arrives, and after decompression: the declared length is only a claim.
  for await (const piece of body) {
    size += piece.length;
    if (size > MAX_SIZE) {
      throw new KaonError(
        "LIMIT",
        `${shown(url)} is over ${MAX_SIZE / 2 ** 20} MiB, too much for keys; check the address`,
      );
    }
    pieces.push(piece);
  }
  return concat(pieces);
}

async function download(url: URL, timeLimit: number): Promise<Uint8Array> {
  // Nothing secret is sent, so a redirect may lead to any site.
  const reply = await request(url, { timeLimit, checkRedirect() {} });
  if (reply.status === 200) return bodyOf(reply);
  reply.discard();
  const next =
    reply.status === 404 ? "(not found); check the spelling" : "instead of keys; try later, or download them";
  throw new KaonError("NETWORK", `${shown(reply.url)} answered ${reply.status} ${next}`);
}

/**
 * Downloads the keys at `https://…` or `github:USER`. With `#TEXT` after either, only the lines that contain TEXT.
 * Anyone may have read what is published, so never use the result as a private key.
 */
export async function fetchKeyFile(address: string, { timeLimit = TIME_LIMIT_MS } = {}): Promise<Uint8Array> {
  const [place = "", ...fragment] = address.split("#");
  const wanted = fragment.join("#");
  const url = urlOf(place);
  if (fragment.length > 0 && wanted === "")
    throw new KaonError("USAGE", "nothing follows the #; add text or remove it");
  const bytes = await download(url, timeLimit);
  if (new TextDecoder().decode(bytes).trim() === "") {
    throw new KaonError("NO_KEY", `${shown(url)} lists no keys; ask its owner to publish one`);
  }
  if (wanted === "") return bytes;
  const lines = splitLines(decodeText(bytes, shown(url))).filter((line) => line.includes(wanted));
  if (lines.length > 0) return new TextEncoder().encode(lines.join("\n"));
  throw new KaonError("NO_KEY", `no line of ${shown(url)} contains ${quoted(wanted)}; check the text after the #`);
}
