/** Walks through a text with sticky patterns, and counts its lines. */
export class Scanner {
  readonly text: string;
  #offset = 0;
  line = 1;

  constructor(text: string) {
    this.text = text;
  }

  get atEnd(): boolean {
    return this.#offset >= this.text.length;
  }

  take(pattern: RegExp): RegExpExecArray | null {
    pattern.lastIndex = this.#offset;
    const match = pattern.exec(this.text);
    if (!match) return null;
    this.#offset += match[0].length;
    this.line += match[0].match(/\r\n|\r|\n/g)?.length ?? 0;
    return match;
  }

  /** After an opening `"`: all up to the closing one, escapes unread. One pattern for this could overflow the stack. */
  takeDoubleQuoted(): string | undefined {
    const start = this.#offset;
    while (this.take(/[^"\\]+|\\(?:\r\n|[\s\S])/y));
    return this.take(/"/y) ? this.text.slice(start, this.#offset - 1) : undefined;
  }
}
