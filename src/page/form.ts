import { element, find, formatSize } from "./dom.ts";
import type { Download, Fact, Job, Outcome, Progress, Reply } from "./protocol.ts";

/** From scripts/page.js. */
declare const WORKER_SOURCE: string;

const workerUrl = URL.createObjectURL(new Blob([WORKER_SOURCE], { type: "text/javascript" }));

const CANCELLED: Outcome = { tone: "caution", title: "Cancelled", notes: ["Nothing was saved."] };

const CRASHED: Outcome = {
  tone: "bad",
  title: "The browser stopped the work",
  notes: ["Save this page as a file, open it in an up-to-date browser, and try again."],
};

/** Each job has a worker of its own. Ending it cancels at any point, and takes the unlocked keys with it. */
function runJob(job: Job, signal: AbortSignal, onProgress: (progress: Progress) => void): Promise<Outcome> {
  let worker: Worker | undefined;
  return new Promise<Outcome>((resolve) => {
    worker = new Worker(workerUrl);
    worker.addEventListener("message", ({ data }: MessageEvent<Reply>) =>
      "progress" in data ? onProgress(data.progress) : resolve(data.outcome),
    );
    worker.addEventListener("error", () => resolve(CRASHED));
    signal.addEventListener("abort", () => resolve(CANCELLED));
    worker.postMessage(job);
  })
    .catch(() => CRASHED)
    .finally(() => worker?.terminate());
}

function factRow({ label, value, isFingerprint }: Fact): HTMLElement[] {
  const shown = isFingerprint ? element("code", "", value.replace(/.{4}(?=.)/g, "$& ")) : element("bdi", "", value);
  return [element("dt", "", label), element("dd", "", shown)];
}

function downloadRow({ label, name, blob }: Download): HTMLElement {
  const link = element("a", "button", label);
  link.href = URL.createObjectURL(blob);
  link.download = name;
  link.addEventListener("click", () => link.classList.add("saved"));
  return element("p", "download", link, element("bdi", "name", name), element("span", "size", formatSize(blob.size)));
}

const hasUnsavedFiles = (place: HTMLElement): boolean => place.querySelector("a:not(.saved)") !== null;

/** Takes the result away, and lets go of the files that it offered. */
function clearOutcome(place: HTMLElement): void {
  for (const link of place.querySelectorAll("a")) URL.revokeObjectURL(link.href);
  place.replaceChildren();
}

function showOutcome(place: HTMLElement, { tone, title, facts = [], notes = [], downloads = [] }: Outcome): void {
  const card = element("div", `card ${tone}`, element("h2", "", title));
  if (facts.length > 0) card.append(element("dl", "", ...facts.flatMap(factRow)));
  card.append(...notes.map((note) => element("p", "", note)), ...downloads.map(downloadRow));
  card.setAttribute("role", tone === "bad" ? "alert" : "status");
  card.tabIndex = -1;
  place.replaceChildren(card);
  card.focus();
}

/** Runs the form's job, with a progress bar and a way to cancel in `place`. */
function runWithProgress(form: HTMLFormElement, place: HTMLElement): Promise<Outcome> {
  const cancelling = new AbortController();
  const stage = element("span", "", "Starting");
  const percent = element("span", "size");
  const bar = element("progress", "");
  const cancel = element("button", "button plain", "Cancel");
  stage.setAttribute("aria-live", "polite");
  bar.setAttribute("aria-label", "Progress");
  cancel.type = "button";
  cancel.addEventListener("click", () => cancelling.abort());
  const card = element("div", "card working", element("p", "", stage, percent), bar, cancel);
  card.addEventListener("keydown", ({ key }) => key === "Escape" && cancelling.abort());
  place.replaceChildren(card);
  cancel.focus();

  const job: Job = { task: form.id as Job["task"], entries: [...new FormData(form)] };
  return runJob(job, cancelling.signal, (progress) => {
    if (stage.textContent !== progress.stage) stage.textContent = progress.stage;
    percent.textContent = progress.fraction === null ? "" : `${Math.floor(100 * progress.fraction)}%`;
    if (progress.fraction === null) bar.removeAttribute("value");
    else bar.value = progress.fraction;
  });
}

export function setUpForm(form: HTMLFormElement): void {
  const fields = find<HTMLFieldSetElement>(form, "fieldset");
  const place = element("div", "outcome");
  form.append(place);

  // A verdict must never stand under files that it is not about. But a new key exists nowhere else, so it stays.
  const makesKey = form.id === "make-key";
  const holdsOnlyCopy = (): boolean => makesKey && hasUnsavedFiles(place);
  if (!makesKey) form.addEventListener("input", () => clearOutcome(place));
  addEventListener("beforeunload", (event) => {
    if (holdsOnlyCopy()) event.preventDefault();
  });

  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (holdsOnlyCopy() && !confirm("You have not saved both files of your key. Discard it?")) return;
    clearOutcome(place);
    // A disabled field gives no value, so the job starts first.
    const running = runWithProgress(form, place);
    fields.disabled = true;
    const outcome = await running;
    fields.disabled = false;
    if (outcome.downloads) {
      for (const input of form.querySelectorAll<HTMLInputElement>("[type=password]")) input.value = "";
    }
    showOutcome(place, outcome);
  });
}
