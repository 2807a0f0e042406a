import type { Cli } from "../cli.ts";
import type { Command } from "../command.ts";
import { globalFlags } from "../flags.ts";
import { allCommands } from "../help.ts";
import { allFlags } from "../parse.ts";
import { type Candidate, type Completion, completeValue, type Slot } from "./values.ts";

type NamedSlot = [name: string, slot: Slot];

/** What the words before the cursor amount to. */
interface Position {
  /** The command, or as much of its name as has been typed. */
  id: string;
  flags: NamedSlot[];
  /** The flag whose value comes next. */
  pending?: NamedSlot | undefined;
  argCount: number;
  flagsEnded: boolean;
  home?: string | undefined;
}

/** The flag in a word that takes a value, and that value if it is attached, as in `--from=bob` or `-arbob`. */
function valueFlagIn(word: string, flags: readonly NamedSlot[]): { flag: NamedSlot; value?: string } | undefined {
  const taking = flags.filter(([, { type }]) => type === "option");
  const [, name, value] = /^--([^=]+)(?:=(.*))?$/s.exec(word) ?? [];
  if (name !== undefined) {
    const flag = taking.find(([known]) => known === name);
    return flag && { flag, value };
  }
  for (let i = 1; word.startsWith("-") && i < word.length; i++) {
    const flag = taking.find(([, { char }]) => char === word[i]);
    if (flag) return { flag, value: word.slice(i + 1) || undefined };
  }
  return undefined;
}

function locate(words: readonly string[], commands: Map<string, Command>): Position {
  const at: Position = { id: "", flags: Object.entries<object>(globalFlags), argCount: 0, flagsEnded: false };
  for (const word of words) {
    if (at.pending || (!at.flagsEnded && /^-./.test(word))) {
      const { flag, value } = at.pending ? { flag: at.pending, value: word } : (valueFlagIn(word, at.flags) ?? {});
      if (flag?.[0] === "home") at.home = value;
      at.flagsEnded = word === "--" && !at.pending;
      at.pending = value === undefined ? flag : undefined;
    } else if (commands.has(at.id)) {
      at.argCount++;
    } else if (at.id !== "" || word !== "help") {
      at.id = `${at.id} ${word}`.trim();
      const command = commands.get(at.id);
      if (command) at.flags = Object.entries(allFlags(command));
    }
  }
  return at;
}

function flagCandidates(flags: readonly NamedSlot[]): Candidate[] {
  const named = flags.flatMap(([name, { summary, allowNo, hidden }]) => {
    const words = hidden ? [] : [`--${name}`, ...(allowNo ? [`--no-${name}`] : [])];
    return words.map((word, i) => ({ word, description: i === 0 ? summary : `The opposite of --${name}` }));
  });
  return [...named, { word: "--help", description: "Show how to use it" }];
}

/** A topic is described by the commands under it. */
function commandCandidates(topic: string, commands: Map<string, Command>): Candidate[] {
  const nextWords = (prefix: string): string[] => {
    const rests = [...commands.keys()].filter((id) => id.startsWith(prefix)).map((id) => id.slice(prefix.length));
    return [...new Set(rests.map((rest) => rest.replace(/ .*/, "")))];
  };
  const prefix = topic && `${topic} `;
  return nextWords(prefix).map((word) => ({
    word,
    description: commands.get(prefix + word)?.summary ?? nextWords(`${prefix}${word} `).join(", "),
  }));
}

/** Whatever may stand where `current` is, after the words `before`. The shell keeps those that match. */
export async function complete(cli: Cli, before: readonly string[], current: string): Promise<Completion> {
  const commands = new Map(await allCommands());
  const { id, flags, pending, argCount, flagsEnded, home } = locate(before, commands);
  if (pending) return completeValue(cli, pending, current, home);
  if (!flagsEnded && current.startsWith("-")) {
    const { flag, value } = valueFlagIn(current, flags) ?? {};
    if (!flag || value === undefined) return { candidates: flagCandidates(flags) };
    const { candidates, paths } = await completeValue(cli, flag, value, home);
    const prefix = current.slice(0, current.length - value.length);
    return { paths, candidates: candidates.map(({ word, description }) => ({ word: prefix + word, description })) };
  }
  const command = commands.get(id);
  if (!command) return { candidates: commandCandidates(id, commands) };
  const args: NamedSlot[] = Object.entries(command.args ?? {});
  const arg = args[argCount] ?? (command.variadic ? args.at(-1) : undefined);
  return arg ? completeValue(cli, arg, current, home) : { candidates: [] };
}
