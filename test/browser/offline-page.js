import { copyFileSync } from "node:fs";
import { pathToFileURL } from "node:url";
import { afterAll, afterEach, beforeAll, beforeEach, expect } from "vitest";
import { generateKeyset } from "../../src/index.ts";
import { launch } from "./chromium.js";

export const DESKTOP = { viewport: { width: 1280, height: 800 } };
export const PHONE = { viewport: { width: 360, height: 640 }, isMobile: true, hasTouch: true };

export const grouped = (fingerprint) => fingerprint.match(/.{4}/g).join(" ");

/** Writes STEM.key, unlocked, and STEM.pub. */
export async function addKey(box, stem, identity, options) {
  const key = await generateKeyset(identity, options);
  box.write(`${stem}.key`, await key.export({ passphrase: null }));
  box.write(`${stem}.pub`, key.public.export());
  return key;
}

/** Someone at the page that the command writes. One browser tab serves a whole suite, and is reloaded for each test. */
export class Visitor {
  /** What the page logged or threw. A test must leave none. */
  faults = [];
  /** What the page asked in dialogs, and whether to agree. */
  questions = [];
  agrees = true;

  constructor(box, device) {
    this.box = box;
    this.url = pathToFileURL(box.path("kaon.html")).href;
    beforeAll(async () => {
      box.ok("page -o kaon.html --force");
      this.browser = await launch();
      const context = await this.browser.newContext({ ...device, permissions: ["clipboard-read", "clipboard-write"] });
      this.page = await context.newPage();
      this.page.on("pageerror", (error) => this.faults.push(error.message));
      this.page.on("console", (message) => this.faults.push(message.text()));
      this.page.on("dialog", (dialog) => {
        this.questions.push(dialog.message() || dialog.type());
        return this.agrees ? dialog.accept() : dialog.dismiss();
      });
    });
    afterAll(() => this.browser?.close());
    beforeEach(async () => {
      this.agrees = true;
      await this.page.goto(this.url);
      this.questions = [];
    });
    afterEach(() => expect(this.faults.splice(0)).toEqual([]));
  }

  /** An array names files, true ticks a box, and a string is typed or pasted. */
  async fill(form, fields) {
    const { page } = this;
    const tab = page.locator(`#${form === "public-key" ? "make-key" : form}-tab[aria-selected=false]`);
    if (await tab.count()) await tab.click();
    await page.$$eval(`#${form} details`, (parts) => parts.map((part) => part.setAttribute("open", "")));
    for (const [name, value] of Object.entries(fields)) {
      const input = page.locator(`#${form} [name=${name}]`);
      if (Array.isArray(value)) await input.setInputFiles(value.map((file) => this.box.path(file)));
      else if (value === true) await input.check();
      else if ((await input.getAttribute("type")) === "file") await this.paste(`#${form}-${name}-text`, value);
      else await input.fill(value);
    }
  }

  async paste(selector, text) {
    await this.page.$eval(
      selector,
      (area, text) => navigator.clipboard.writeText(text).then(() => area.select()),
      text,
    );
    await this.page.press(selector, "ControlOrMeta+V");
  }

  /** `text` is the page's own words, and `boxes` are the texts that it shows of others. */
  async outcome(form) {
    const title = await this.page.textContent(`#${form} h2`, { timeout: 100_000 });
    const found = await this.page.$eval(`#${form} .card`, (card) => ({
      tone: card.classList[1],
      offered: [...card.querySelectorAll("a")].map((link) => link.download),
      boxes: [...card.querySelectorAll("textarea")].map((box) => box.value),
    }));
    const text = await this.page.innerText(`#${form} .card`);
    expect(text).not.toMatch(/ --?[a-z]|`|command|keyset/);
    return { title, text, ...found };
  }

  async run(form, fields) {
    await this.fill(form, fields);
    await this.page.click(`#${form} [type=submit]`);
    return this.outcome(form);
  }

  control(name) {
    const { page } = this;
    return page.getByRole("link", { name, exact: true }).or(page.getByRole("button", { name, exact: true }));
  }

  /** Saves into the sandbox, under the name that the page suggests, and gives the content. */
  async save(name) {
    const [download] = await Promise.all([this.page.waitForEvent("download"), this.control(name).click()]);
    copyFileSync(await download.path(), this.box.path(download.suggestedFilename()));
    return this.box.read(download.suggestedFilename());
  }

  async copy(name) {
    await this.control(name).click();
    await this.page.getByText("Copied.").filter({ visible: true }).waitFor();
    return this.page.evaluate(() => navigator.clipboard.readText());
  }

  async drop(selector, ...names) {
    const session = await this.page.context().newCDPSession(this.page);
    await this.page.locator(selector).scrollIntoViewIfNeeded();
    const { x, y } = await this.page.locator(selector).boundingBox();
    const data = { items: [], files: names.map((name) => this.box.path(name)), dragOperationsMask: 1 };
    for (const type of ["dragEnter", "dragOver", "drop"]) {
      await session.send("Input.dispatchDragEvent", { type, x: x + 10, y: y + 10, data });
    }
    await session.detach();
  }

  /** The names of the files that each field of a form shows. */
  shown(form) {
    return this.page.$$eval(`#${form} .picker`, (pickers) =>
      pickers.map((picker) => [...picker.querySelectorAll(".name")].map((name) => name.textContent).join()),
    );
  }
}
