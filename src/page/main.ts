import { find } from "./dom.ts";
import { setUpForm } from "./form.ts";
import { setUpPicker } from "./picker.ts";

/** The ARIA tabs pattern: one tab stop, and the arrow keys move between tabs. */
function setUpTabs(list: HTMLElement): void {
  const tabs = [...list.querySelectorAll<HTMLElement>("[role=tab]")];

  function select(chosen: HTMLElement): void {
    for (const tab of tabs) {
      tab.setAttribute("aria-selected", String(tab === chosen));
      tab.tabIndex = tab === chosen ? 0 : -1;
      find(document, `#${tab.getAttribute("aria-controls")}`).hidden = tab !== chosen;
    }
  }

  for (const [i, tab] of tabs.entries()) {
    const targets: Record<string, number> = { ArrowLeft: i - 1, ArrowRight: (i + 1) % tabs.length, Home: 0, End: -1 };
    tab.addEventListener("click", () => select(tab));
    tab.addEventListener("keydown", (event) => {
      const position = targets[event.key];
      const next = position === undefined ? undefined : tabs.at(position);
      if (!next) return;
      event.preventDefault();
      select(next);
      next.focus();
    });
    if (i === 0) select(tab);
  }
}

setUpTabs(find(document, "[role=tablist]"));
for (const picker of document.querySelectorAll<HTMLElement>(".picker")) setUpPicker(picker);
for (const form of document.forms) setUpForm(form);

// Otherwise the browser would leave the page for a file that misses its place.
for (const type of ["dragover", "drop"]) addEventListener(type, (event) => event.preventDefault());

find(document, "#no-script").remove();
find(document, "main").hidden = false;
