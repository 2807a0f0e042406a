import { giveWay } from "../encoding/turns.ts";
import { KaonError } from "../errors.ts";
import type { Registry } from "../schemes/registry.ts";
import type { Line } from "./layout.ts";
import { compareNames } from "./names.ts";
import { readStoredValue, type StoredValue } from "./value.ts";

const UNSET = /^ *# unset ([0-9a-f ]+)$/;

/** A line with a name. It has a `fault` in place of a `value` if its message cannot be read. */
interface Entry {
  line: Line;
  value?: StoredValue;
  fault?: KaonError;
}

async function readEntry(line: Line, registry: Registry): Promise<Entry> {
  try {
    return { line, value: await readStoredValue(line.message ?? "", registry) };
  } catch (error) {
    if (error instanceof KaonError) return { line, fault: error };
    throw error;
  }
}

/**
 * The lines under `values:`, and which of them count. Where two branches touch neighbouring lines, a union merge
 * keeps both sides whole, and so brings back lines that one side had replaced or removed. Each value therefore lists
 * the versions that it replaces, and a removal leaves a comment that does the same.
 */
export class ValueLines {
  readonly #registry: Registry;
  readonly #entries = new Map<string, Entry[]>();
  readonly #unset = new Set<string>();
  #lines: Line[];

  private constructor(lines: Line[], registry: Registry) {
    this.#lines = lines;
    this.#registry = registry;
  }

  static async read(lines: readonly Line[], registry: Registry, signal?: AbortSignal): Promise<ValueLines> {
    const values = new ValueLines([...lines], registry);
    for (const line of lines) {
      await giveWay(signal);
      if (line.name === undefined) {
        for (const version of UNSET.exec(line.text)?.[1]?.split(" ") ?? []) values.#unset.add(version);
        continue;
      }
      if (!values.#entries.has(line.name)) values.#entries.set(line.name, []);
      values.#entries.get(line.name)?.push(await readEntry(line, registry));
    }
    return values;
  }

  get lines(): readonly Line[] {
    return this.#lines;
  }

  names(): string[] {
    return [...this.#entries.keys()].filter((name) => this.has(name)).sort(compareNames);
  }

  has(name: string): boolean {
    return this.#live(name).length > 0;
  }

  /** The names that have a line which no longer counts. */
  leftovers(keyId: string): string[] {
    const names = [...this.#entries].filter(([name, all]) => all.length > this.#counting(name, keyId).length);
    return names.map(([name]) => name).sort(compareNames);
  }

  /** Why the name has no single value, if it has none. */
  faultOf(name: string, keyId: string): KaonError | undefined {
    const counting = this.#counting(name, keyId);
    const [first] = counting;
    if (counting.length > 1) {
      const numbers = counting.slice(0, 8).map(({ line }) => line.number);
      const next = "set it again, or delete the line that you do not want";
      return new KaonError(
        "MALFORMED",
        `it was set on both sides of a merge (lines ${numbers.join(" and ")}); ${next}`,
      );
    }
    if (first?.value?.replaces.some((version) => this.#unset.has(version))) {
      return new KaonError(
        "MALFORMED",
        "it was set on one side of a merge and unset on the other; set or unset it again",
      );
    }
    return first?.fault;
  }

  soleValue(name: string, keyId: string): StoredValue | undefined {
    return this.faultOf(name, keyId) ? undefined : this.#counting(name, keyId)[0]?.value;
  }

  /** Every version that a new value of this name would come after, the latest first. */
  versionsOf(name: string): string[] {
    const values = this.#live(name).flatMap(({ value }) => value ?? []);
    const versions = [...values.map(({ version }) => version), ...values.flatMap(({ replaces }) => replaces)];
    return [...new Set(versions)].filter((version) => !this.#unset.has(version));
  }

  messagesOf(name: string): string[] {
    return this.#live(name).map(({ line }) => line.message ?? "");
  }

  /** Makes `line` the only one of its name. */
  async put(name: string, line: Line): Promise<void> {
    const entry = await readEntry(line, this.#registry);
    if (this.#entries.has(name)) this.#replace(name, line);
    else this.#lines.splice(this.#lines.findLastIndex((other) => (other.name ?? name) < name) + 1, 0, line);
    this.#entries.set(name, [entry]);
  }

  remove(name: string): void {
    const versions = this.versionsOf(name);
    for (const version of versions) this.#unset.add(version);
    this.#replace(name, versions.length > 0 ? { text: `  # unset ${versions.join(" ")}` } : undefined);
    this.#entries.delete(name);
  }

  /** Drops the lines that no longer count, and sorts the rest. A comment moves with the line below it. */
  tidy(keyId: string): void {
    for (const name of this.#entries.keys()) this.#entries.set(name, this.#counting(name, keyId));
    const counting = new Set([...this.#entries.values()].flat().map(({ line }) => line));
    const groups: { name: string; lines: Line[] }[] = [];
    let pending: Line[] = [];
    for (const line of this.#lines) {
      if (line.name !== undefined && !counting.has(line)) continue;
      pending.push(line);
      if (line.name === undefined) continue;
      groups.push({ name: line.name, lines: pending });
      pending = [];
    }
    this.#lines = groups
      .sort((a, b) => compareNames(a.name, b.name))
      .flatMap(({ lines }) => lines)
      .concat(pending);
    for (const [name, entries] of this.#entries) if (entries.length === 0) this.#entries.delete(name);
  }

  #replace(name: string, line: Line | undefined): void {
    const old = this.#entries.get(name) ?? [];
    const index = old[0] ? this.#lines.indexOf(old[0].line) : -1;
    if (line) this.#lines[index] = line;
    if (!line || old.length > 1) this.#lines = this.#lines.filter((other) => other === line || other.name !== name);
  }

  #live(name: string): Entry[] {
    return (this.#entries.get(name) ?? []).filter(({ value }) => !value || !this.#unset.has(value.version));
  }

  /** One entry for each version that no other replaces. Of two copies of one version, that under `keyId` counts. */
  #counting(name: string, keyId: string): Entry[] {
    const live = this.#live(name);
    if (live.length < 2) return live;
    const replaced = new Set(live.flatMap(({ value }) => value?.replaces ?? []));
    const latest = new Map<string, Entry>();
    for (const entry of live) {
      const version = entry.value?.version ?? entry.line.text;
      if (!replaced.has(version) && latest.get(version)?.value?.keyId !== keyId) latest.set(version, entry);
    }
    // Only forged lines replace one another in a circle.
    return latest.size > 0 ? [...latest.values()] : live;
  }
}
