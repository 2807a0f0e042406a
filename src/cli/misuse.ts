import { editDistance, nearest, quoted } from "../encoding/text.ts";
import { KaonError } from "../errors.ts";
import type { Command } from "./command.ts";
import { commandMeant, flagAdvice, surplusAdvice } from "./habits.ts";
import { adviceToQuote } from "./powershell.ts";

/** The words for a command line that cannot be parsed. No argument is ever repeated, since it may be a secret. */

/** What oclif's errors carry, depending on the fault. */
interface ParseError extends Error {
  flags?: string[];
  args?: (string | { name: string; options?: string[] })[];
}

/** Only a slip of the fingers deserves a guess: a wild one misleads. */
function slipFor(word: string, candidates: readonly string[]): string | undefined {
  const completed =
    word.replace(/^-+/, "").length > 2 ? candidates.filter((candidate) => candidate.startsWith(word)) : [];
  if (completed.length === 1) return completed[0];
  const guess = nearest(word, candidates);
  const allowed = word.replace(/^-+/, "").length > 5 ? 2 : 1;
  return guess && editDistance(word.slice(0, 100).toLowerCase(), guess) <= allowed ? guess : undefined;
}

function guessCommands(topic: string, word: string, ids: readonly string[]): string[] {
  const prefix = topic && `${topic} `;
  const within = ids.filter((id) => id.startsWith(prefix)).map((id) => id.slice(prefix.length));
  const meant = commandMeant(`${prefix}${word}`);
  if (meant) return [meant];
  const deeper = within.filter((rest) => rest.endsWith(` ${word}`));
  const slip = slipFor(word, [...new Set(within.map((rest) => rest.split(" ")[0] as string))]);
  return (deeper.length > 0 ? deeper : slip ? [slip] : []).slice(0, 2).map((rest) => prefix + rest);
}

export function unknownCommand(topic: string, word: string, ids: readonly string[]): KaonError {
  const name = word.startsWith("-") ? (word.split("=")[0] as string) : word;
  const guesses = guessCommands(topic, name, ids).map((id) => `\`kaon ${id}\``);
  const otherwise = name.startsWith("-") ? " (the command comes first)" : "";
  const hint = guesses.length > 0 ? ` (did you mean ${guesses.join(" or ")}?)` : otherwise;
  const help = `kaon ${topic}`.trim();
  return new KaonError("USAGE", `unknown command ${quoted(`${topic} ${name}`.trim())}${hint}; see \`${help} --help\``);
}

function unknownFlag(word: string, id: string, names: readonly string[]): string {
  const isLong = word.startsWith("--");
  const flag = isLong ? (word.split("=")[0] as string) : word.slice(0, 2);
  const slip = isLong ? slipFor(flag, names) : undefined;
  const hint = slip ? `did you mean ${slip}?` : flagAdvice(id, flag, names);
  // A value that starts with dashes, as a PEM key does, comes here too.
  const mayBeValue = isLong && !slip && (id === "secrets set" || !/^--[a-z][a-zA-Z-]{0,30}\d{0,3}$/.test(flag));
  if (mayBeValue)
    return `unknown flag, not shown as it may be a secret (${hint ?? "put -- before an argument that starts with -"})`;
  return `unknown flag ${quoted(isLong || word === flag ? flag : `${flag}…`)}${hint ? ` (${hint})` : ""}`;
}

function surplus(words: readonly string[], id: string): string {
  const isFingerprint = words.length > 2 && words.every((word) => /^[0-9a-f]{4}$/i.test(word));
  const advice = isFingerprint ? "put a fingerprint with spaces in quotes" : surplusAdvice(id);
  return `too many arguments${advice ? ` (${advice})` : ""}`;
}

/** oclif's wording, and ours. */
const REWORDINGS: [RegExp, string][] = [
  [/^Flag (\S+) expects a value/, "$1 needs a value (one that starts with - is written $1=VALUE)"],
  [/^Flag (\S+) expects one of these values: (.*)/, "$1 must be one of $2"],
  [/^Expected (--[\w-]+)=.* to be one of: (.*)/s, "$1 must be one of $2"],
  [/^Flag (\S+) can only be specified once/, "$1 is given twice"],
  [/(--[\w-]+)(?:=.*?)? cannot also be provided when using (\S+)/s, "$1 does not go with $2"],
  [/provided when using (\S+): (.*)/, "$1 needs $2"],
  [/^Parsing (\S+)\s+Expected an integer greater than or equal to (\d+)/, "$1 must be at least $2"],
  [/^Parsing (\S+)\s+Expected an integer less than or equal to (\d+)/, "$1 must be at most $2"],
  [/^Parsing (\S+)\s+Expected an integer but/, "$1 must be a whole number"],
];

const choices = (options: readonly string[] | undefined): string => (options ? ` (${options.join(", ")})` : "");

function faultOf(error: ParseError, id: string, command: Command, flags: Record<string, object>): string {
  const { message, args: [first, ...others] = [] } = error;
  const names = Object.keys(flags).map((name) => `--${name}`);
  if (error.flags?.[0]) return unknownFlag(error.flags[0], id, names);
  if (typeof first === "string") return surplus([first, ...others] as string[], id);
  if (first) return `${first.name.toUpperCase()} is missing${choices(first.options)}`;

  const required = /Missing required flag (\S+)/.exec(message)?.[1];
  if (required) return `--${required} is missing${choices((flags[required] as { options?: string[] }).options)}`;
  for (const [pattern, wording] of REWORDINGS) {
    const found = pattern.exec(message.replace(/\nSee more help.*$/, ""));
    if (found) return found[0].replace(pattern, wording);
  }
  const options = /^Expected .* to be one of: ([^\n]*)/s.exec(message)?.[1];
  const last = Object.keys(command.args ?? {}).at(-1);
  if (options && last) return `the last argument, ${last.toUpperCase()}, must be one of ${options}`;
  return message
    .replace(/\nSee more help.*$/, "")
    .replace(/(--[\w-]+)=\S*/g, "$1")
    .replace(/\s+/g, " ");
}

export function explainParseError(
  error: unknown,
  id: string,
  command: Command,
  flags: Record<string, object>,
  lacksDashes: boolean,
): KaonError {
  const lacksKey = /^Flag --(recipient|holder|add|remove|from|member) expects a value/.test(
    (error as ParseError).message,
  );
  const advice = lacksKey ? adviceToQuote("@group") : lacksDashes ? adviceToQuote("--") : "";
  return new KaonError(
    "USAGE",
    `${faultOf(error as ParseError, id, command, flags)}${advice}; see \`kaon ${id} --help\``,
  );
}
