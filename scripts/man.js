// A man page for kaon, for each group of commands and for each command.
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { commonRules, fromRoot } from "./project.js";

export const MAN_FOLDER = "dist/man/man1";

/** roff would turn these into typographic marks, which a shell does not take when they are pasted. */
const GLYPHS = { "\\": "\\e", "-": "\\-", "'": "\\(aq", '"': "\\(dq", "`": "\\(ga", "^": "\\(ha", "~": "\\(ti" };

/** Any text as roff that shows just that text. */
function literal(text) {
  const unicode = (character) => `\\[u${character.codePointAt(0).toString(16).toUpperCase().padStart(4, "0")}]`;
  return text
    .replace(/(?!\n)\p{Cc}/gu, " ")
    .replace(/[\\\-'"`^~]|[^\n -~]/gu, (character) => GLYPHS[character] ?? unicode(character))
    .replace(/^\./gm, "\\&.");
}

const bold = (text) => `\\fB${literal(text)}\\fR`;

/** As `literal`, with what stands between backticks in bold. */
const prose = (text) =>
  text
    .split(/`([^`\n]+)`/)
    .map((part, index) => (index % 2 === 1 ? bold(part) : literal(part)))
    .join("");

const nameOf = (id) => `kaon ${id}`.trim().replaceAll(" ", "-");
const link = (id) => `${bold(nameOf(id))}(1)`;
const list = (rows) => rows.flatMap(([term, meaning]) => [".TP", term, prose(meaning) || "\\&"]);
/** A line may break in a long choice of values. */
const flagList = (rows) => list(rows.map(([spelling, meaning]) => [bold(spelling).replaceAll("|", "|\\:"), meaning]));
const commandList = (commands) => list(commands.map(({ id, summary }) => [link(id), summary]));

const exampleList = (examples) =>
  examples.flatMap(({ description, command }) => [
    ...[".PP", prose(description), ".IP"],
    ...[".EX", literal(command), ".EE"],
  ]);

function page(id, summary, version, sections) {
  const lines = [
    `.TH "${literal(nameOf(id).toUpperCase())}" 1 "" "kaon ${version}" "Kaon Manual"`,
    // A hyphen at a line's end would read as part of a flag or a path.
    ...[".nh", ".ad l"],
    ...Object.entries({ NAME: [`${nameOf(id)} \\- ${literal(summary)}`], ...sections })
      .filter(([, body]) => body.length > 0)
      .flatMap(([title, body]) => [`.SH "${literal(title)}"`, ...(body[0] === ".PP" ? body.slice(1) : body)]),
  ];
  return [`${nameOf(id)}.1`, `${lines.join("\n")}\n`];
}

/** From Markdown, of which it knows headings, paragraphs, tables, links, bold and code. */
function commonSections() {
  const chapters = commonRules()
    .replace(/\[([^\]]+)\]\([^)]+\)/g, "$1")
    .split(/^## /m)
    .slice(1);
  const cellsOf = (row) => row.slice(2, -2).split(" | ");
  const layOut = (block) => {
    const lines = block.split("\n");
    if (block.startsWith("|")) {
      const rows = lines.slice(2).map((row) => cellsOf(row.replace(/ \|( \|)$/, "$1")));
      return list(rows.map(([term, ...meanings]) => [prose(term), meanings.join(": ")]));
    }
    return [".PP", prose(lines.join(" ").replace(/\*\*([^*]+)\*\*/g, "`$1`"))];
  };
  const sections = chapters.map((chapter) => chapter.trim().split(/\n\n+/));
  return Object.fromEntries(sections.map(([title, ...blocks]) => [title.toUpperCase(), blocks.flatMap(layOut)]));
}

/** Each page as `[file name, roff]`, from what `loadReference` gives. */
export function manPages({ commands, topics, globalRows }) {
  const { version } = JSON.parse(readFileSync(fromRoot("package.json"), "utf8"));
  const topicPages = Object.entries(topics).map(([topic, summary]) => {
    const members = commands.filter(({ id }) => topic === "" || id.startsWith(`${topic} `));
    return page(topic, summary, version, {
      SYNOPSIS: [`${bold(`kaon ${topic}`.trim())} COMMAND [FLAGS]`],
      COMMANDS: commandList(members),
      ...(topic === "" && { "COMMON OPTIONS": flagList(globalRows), ...commonSections() }),
      "SEE ALSO": [topic === "" ? prose("The whole manual is in the folder `docs` of kaon's package.") : link("")],
    });
  });
  const commandPages = commands.map(({ id, usage, summary, description, rows, examples }) =>
    page(id, summary, version, {
      SYNOPSIS: [bold(`kaon ${id}`) + literal(usage.slice(id.length))],
      DESCRIPTION: [prose(`${summary}. ${description}`.trim())],
      OPTIONS: flagList(rows),
      "COMMON OPTIONS": flagList(globalRows),
      EXAMPLES: exampleList(examples),
      "SEE ALSO": [
        Object.keys(topics)
          .filter((topic) => topic === "" || id.startsWith(`${topic} `))
          .map(link)
          .join(", "),
      ],
    }),
  );
  return [...topicPages, ...commandPages];
}

export function writeManPages(reference) {
  mkdirSync(fromRoot(MAN_FOLDER), { recursive: true });
  for (const [name, roff] of manPages(reference)) writeFileSync(fromRoot(MAN_FOLDER, name), roff);
}
