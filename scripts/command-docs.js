// Writes the part of docs/commands.md that lists the commands, and package.json's list of man pages, since npm links
// only those that are named there. With --check, fails if either is out of date.
import { readFileSync, writeFileSync } from "node:fs";
import { MAN_FOLDER, manPages } from "./man.js";
import { fromRoot } from "./project.js";
import { loadReference } from "./reference.js";

const reference = await loadReference();

const cell = (text) => text.replaceAll("|", "\\|").replaceAll("<", "\\<");
const code = (text) => `\`${text.replaceAll("|", "\\|")}\``;

function table(rows) {
  const lines = rows.map(([spelling, meaning]) => `| ${code(spelling)} | ${cell(meaning)} |`);
  return rows.length > 0 ? ["| Argument | Meaning |", "|---|---|", ...lines].join("\n") : "";
}

function section({ usage, summary, description, rows, examples }) {
  const lines = examples.map((example) => `# ${example.description.replace(/:$/, "")}\n${example.command}`);
  return [
    `### kaon ${usage.replace(" [FLAGS]", "")}`,
    `${summary}. ${description}`.trim(),
    table(rows),
    `\`\`\`sh\n${lines.join("\n")}\n\`\`\``,
  ];
}

function update(file, change) {
  const current = readFileSync(fromRoot(file), "utf8");
  const wanted = change(current);
  if (wanted === current) return;
  if (process.argv.includes("--check")) throw new Error(`${file} is out of date; run \`npm run docs\``);
  writeFileSync(fromRoot(file), wanted);
}

const blocks = ["Every command takes these:", table(reference.globalRows), ...reference.commands.flatMap(section)];
update("docs/commands.md", (text) =>
  text.replace(/(<!-- generated.*-->\n)[\s\S]*/, (_, marker) => `${marker}\n${blocks.filter(Boolean).join("\n\n")}\n`),
);

const man = manPages(reference).map(([name]) => `${MAN_FOLDER}/${name}`);
update("package.json", (text) => `${JSON.stringify({ ...JSON.parse(text), man: man.sort() }, null, 2)}\n`);
