import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { homedir, tmpdir } from "node:os";
import { join } from "node:path";
import { equalBytes, utf8 } from "../../encoding/bytes.ts";
import { decodeText } from "../../encoding/text.ts";
import { currentTime } from "../../encoding/time.ts";
import { KaonError } from "../../errors.ts";
import type { PublicKeyset } from "../../keyset/public-keyset.ts";
import { encrypt } from "../../message/operations.ts";
import { shellPath } from "../../node/audit/shell.ts";
import { attempt, statsOf } from "../../node/io/system-errors.ts";
import { memoryFolder, removeTemporary, temporaryPath } from "../../node/io/temporary-files.ts";
import type { PlainValues } from "../../secrets/plain/entries.ts";
import { readYaml, writeYaml } from "../../secrets/plain/yaml.ts";
import type { Cli } from "../cli.ts";
import { describeFailure } from "../failure.ts";
import { withHint } from "../hints.ts";
import { ask, canPrompt } from "../prompt.ts";
import { runChild } from "./child.ts";

const INTRODUCTION = "# One NAME: VALUE for each secret. Delete an entry to unset it. Comments are not kept.\n";
/** Nobody is there to give up on an editor that is a script. */
const UNATTENDED_ROUNDS = 3;

/** In memory, unless the user has chosen a place. */
function scratchFolder(): string {
  return process.env.TMPDIR && tmpdir() !== "/tmp" ? tmpdir() : memoryFolder();
}

const isFile = (path: string): boolean => statsOf(path)?.isFile() === true;

/** The longest start of `line` that is the path of a file, spaces and all, and the rest. */
function splitAtProgram(line: string): [program: string, rest: string] | undefined {
  const words = line.replace(/^~(?=\/)/, () => homedir()).split(" ");
  for (let count = words.length; count > 0; count--) {
    const program = words.slice(0, count).join(" ");
    const endings = process.platform === "win32" ? ["", ".exe", ".cmd"] : [""];
    const isPath = /[\\/]/.test(program) && endings.some((ending) => isFile(program + ending));
    if (isPath) return [program, words.slice(count).join(" ")];
  }
  return undefined;
}

/** The variable may hold flags, as in "code --wait", so a shell reads it. The path never passes through that. */
function editorCommand(): string[] {
  const onWindows = process.platform === "win32";
  const editor = process.env.EDITOR || process.env.VISUAL || (onWindows ? "notepad" : "vi");
  const [program, rest = editor] = splitAtProgram(editor) ?? [];
  const first = program === undefined ? [] : [program];
  if (onWindows) return [...first, ...(rest.match(/("[^"]*"|\S)+/g) ?? []).map((word) => word.replaceAll('"', ""))];
  const script = `${/[;&|(=\n]/.test(rest) ? "" : "exec "}${program === undefined ? "" : '"$0" '}${rest} "$@"`;
  return ["/bin/sh", "-c", script, program ?? "kaon"];
}

async function runEditor(path: string): Promise<void> {
  const [program = "", ...words] = editorCommand();
  const status = await runChild(program, [...words, path]);
  if (status !== 0) throw new KaonError("ABORTED", `the editor ended with status ${status}; nothing was changed`);
}

/** Keeps an edit that could not be stored, encrypted, and adds its place to the error. */
async function withDraft(cli: Cli, error: unknown, text: Uint8Array, owner: PublicKeyset): Promise<unknown> {
  const { store } = cli.keyring;
  const path = join(store.home, "secrets", "drafts", `${currentTime()}-${process.pid}.kaon`);
  const { code, message } = describeFailure(error).json;
  try {
    const draft = await encrypt(text, {
      registry: cli.common.registry,
      to: [owner],
      allowClassical: true,
      armor: true,
    });
    await store.change(() => store.write(path, draft));
  } catch (second) {
    cli.terminal.warn(`your edit could not be kept: ${describeFailure(second).message}`);
    return error;
  }
  return new KaonError(
    code === "INTERNAL" ? "IO" : code,
    `${message}. Your edit is kept: \`kaon decrypt ${shellPath(path)}\` shows it`,
  );
}

/** Lets the user edit values in a private file, hands the result to `save`, and loses no edit that was finished. */
export async function editValues(
  cli: Cli,
  values: PlainValues,
  owner: PublicKeyset,
  save: (edited: PlainValues) => Promise<void>,
): Promise<void> {
  const folder = temporaryPath(scratchFolder());
  const path = join(folder, "secrets.yaml");
  let text: Uint8Array = utf8(INTRODUCTION + writeYaml(values));
  let isEdited = false;

  async function editUntilValid(): Promise<PlainValues> {
    for (let round = 1; ; round++) {
      await runEditor(path);
      const before = text;
      text = await attempt(`read ${path}`, () => readFileSync(path));
      isEdited = true;
      try {
        const source = decodeText(text, "the edited file");
        if (source.trim() !== "") return await readYaml(source);
        isEdited = false;
        throw new KaonError(
          "ABORTED",
          "the file was left empty, so nothing was changed; to unset everything, leave a comment in it",
        );
      } catch (error) {
        if (!(error instanceof KaonError) || error.code !== "MALFORMED") throw error;
        if ((round > 1 && equalBytes(text, before)) || (round === UNATTENDED_ROUNDS && !canPrompt())) throw error;
        cli.terminal.warn(withHint(error));
        if (canPrompt() && /^n/i.test(await ask("Edit it again? [Y/n] "))) throw error;
      }
    }
  }

  try {
    await attempt(`write ${path}`, () => {
      mkdirSync(folder, { mode: 0o700 });
      writeFileSync(path, text, { mode: 0o600, flag: "wx" });
    });
    const edited = await editUntilValid();
    removeTemporary(folder);
    await save(edited);
  } catch (error) {
    throw isEdited ? await withDraft(cli, error, text, owner) : error;
  } finally {
    removeTemporary(folder);
  }
}
