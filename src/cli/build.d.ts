// What scripts/bundle.js gives the bundled command.

/** Every file in src/commands outside `support`, by its path with spaces: key/show.ts is "key show". */
declare module "kaon:commands" {
  const commands: Record<string, () => Promise<{ default: import("./command.ts").Command }>>;
  export default commands;
}

declare const KAON_VERSION: string;
