import { build } from "esbuild";
import { afterAll, beforeAll } from "vitest";
import { ROOT } from "../support/needs.js";
import { launch, serve } from "./chromium.js";

/** What the code in `page.evaluate` finds as `helpers`. */
export function defineHelpers(server = "") {
  globalThis.helpers = {
    fetchBytes: async (name) => (await fetch(`${server}/files/${name}`)).bytes(),
    bytesOf: async (stream) => new Uint8Array(await new Response(stream).arrayBuffer()),
    sha256: async (bytes) => new Uint8Array(await crypto.subtle.digest("SHA-256", bytes)).toHex(),
    noise: (length) => new Uint8Array(length).map((_, i) => Math.imul(i, 2654435761) >>> 24),
    inPieces: (bytes, sizes) =>
      new ReadableStream({
        start(controller) {
          for (let offset = 0, i = 0; offset < bytes.length; offset += sizes[i++ % sizes.length]) {
            controller.enqueue(bytes.slice(offset, offset + sizes[i % sizes.length]));
          }
          controller.close();
        },
      }),
    codeOf: (promise) =>
      promise.then(
        () => "ok",
        (error) => (error.name === "KaonError" ? error.code : String(error)),
      ),
  };
}

/** A script that makes each of `modules` a global. */
export const importing = (modules) =>
  Object.entries(modules)
    .map(([name, path]) => `import * as ${name} from "${path}"; globalThis.${name} = ${name};`)
    .join("\n");

/** From the built package, as an application's bundler would do it. */
export async function bundleForBrowser(modules) {
  const stdin = { contents: importing(modules), resolveDir: ROOT };
  // Without tsconfig.json, `#primitives` resolves by package.json alone.
  const options = { stdin, bundle: true, write: false, platform: "browser", format: "esm", tsconfigRaw: {} };
  return (await build(options)).outputFiles[0].text;
}

/**
 * Opens a page for the tests of a suite, in which each of `modules` is a global. `readFile` answers
 * `helpers.fetchBytes`. Returns that page's `evaluate`.
 */
export function libraryPage(modules, readFile) {
  let browser;
  let server;
  let page;
  beforeAll(async () => {
    const bundle = await bundleForBrowser(modules);
    server = await serve((path) => {
      if (path === "/bundle.js") return ["text/javascript", bundle];
      if (path.startsWith("/files/")) return ["application/octet-stream", readFile(path.slice("/files/".length))];
      return ["text/html", "<!doctype html><title>kaon</title>"];
    });
    browser = await launch();
    page = await browser.newPage();
    await page.goto(server.url);
    await page.evaluate('import("/bundle.js").then(() => {})');
    await page.evaluate(defineHelpers);
  });
  afterAll(async () => {
    await browser?.close();
    server?.close();
  });
  return (code, argument) => page.evaluate(code, argument);
}
