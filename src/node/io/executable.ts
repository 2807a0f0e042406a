/** What the single executable has inside it, where the npm package has files. */
interface Executable {
  /** It is also `kaon-git` and the agent. */
  readonly path: string;
  page(): Uint8Array;
  workerSource(): string;
}

/** The command's launcher lends it this. */
declare const embedded: Executable | undefined;

/** Undefined unless this is the single executable. */
export const executable: Executable | undefined = typeof embedded === "object" ? embedded : undefined;
