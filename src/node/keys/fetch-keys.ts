import { concat } from "../../encoding/bytes.ts";
import { decodeText, printable, quoted, splitLines } from "../../encoding/text.ts";
import { KaonError } from "../../errors.ts";
import { isLoopback, isSecure } from "../io/addresses.ts";

const TIME_LIMIT_MS = 15_000;
const MAX_SIZE = 2 ** 22;
const MAX_REDIRECTS = 5;
const REDIRECTS = [301, 302, 303, 307, 308];
/** GitHub's rule, with the underscore that managed accounts have. */
const GITHUB_USER = /^[a-z\d][\w-]{0,38}$/i;

/** Without a password or a query, which may hold a token. */
const shown = (url: URL): string => printable(`${url.protocol}//${url.host}${url.pathname}`);

function checkedUrl(text: string, from?: URL): URL {
  const refuse = (fault: string) =>
    from
      ? new KaonError("NETWORK", `${shown(from)} redirects to an address that ${fault}; ask its owner for the key file`)
      : new KaonError("USAGE", `the address of the keys ${fault}; write https://HOST/PATH, or download the file first`);
  if (!URL.canParse(text, from?.href)) throw refuse("is not a URL");
  const url = new URL(text, from);
  if (url.username || url.password) throw refuse("holds a user name or password");
  if (!isSecure(url)) throw refuse("is not https");
  // A server elsewhere has no business with the services of this machine.
  if (from && isLoopback(url) && !isLoopback(from)) throw refuse("is on this machine");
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

async function bodyOf(response: Response, url: URL): Promise<Uint8Array> {
  const pieces: Uint8Array[] = [];
  let size = 0;
  // Counted as it arrives, and after decompression: the declared length is only a claim.
  for await (const piece of response.body ?? []) {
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

async function download(start: URL, signal: AbortSignal): Promise<Uint8Array> {
  let url = start;
  for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
    const response = await fetch(url, { redirect: "manual", signal, headers: { "user-agent": "kaon" } });
    const { status, headers } = response;
    if (status === 200) return bodyOf(response, url);
    await response.body?.cancel();
    const location = headers.get("location");
    if (!REDIRECTS.includes(status) || location === null) {
      const next = status === 404 ? "(not found); check the spelling" : "instead of keys; try later, or download them";
      throw new KaonError("NETWORK", `${shown(url)} answered ${status} ${next}`);
    }
    url = checkedUrl(location, url);
  }
  throw new KaonError("NETWORK", `${shown(start)} redirects more than ${MAX_REDIRECTS} times; check the address`);
}

function networkFailure(url: URL, error: unknown): KaonError {
  const { name, cause } = error as { name?: string; cause?: { code?: string; message?: string } };
  const reason = name === "TimeoutError" ? "it took too long" : (cause?.code ?? cause?.message ?? "no answer");
  const message = `could not fetch ${shown(url)} (${printable(reason)}); check the address and the network`;
  return new KaonError("NETWORK", message, { cause: error });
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
  const bytes = await download(url, AbortSignal.timeout(timeLimit)).catch((error) => {
    throw error instanceof KaonError ? error : networkFailure(url, error);
  });
  if (new TextDecoder().decode(bytes).trim() === "") {
    throw new KaonError("NO_KEY", `${shown(url)} lists no keys; ask its owner to publish one`);
  }
  if (wanted === "") return bytes;
  const lines = splitLines(decodeText(bytes, shown(url))).filter((line) => line.includes(wanted));
  if (lines.length > 0) return new TextEncoder().encode(lines.join("\n"));
  throw new KaonError("NO_KEY", `no line of ${shown(url)} contains ${quoted(wanted)}; check the text after the #`);
}
