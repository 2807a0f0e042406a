import type { ForeignFormat, Format } from "./format.ts";

/** Each format's code loads when one of its files turns up. */
export const FORMATS: Record<ForeignFormat, () => Promise<Format>> = {
  age: async () => (await import("./age.ts")).age,
  bletchley: async () => (await import("./bletchley.ts")).bletchley,
  cryptohelpers: async () => (await import("./cryptohelpers.ts")).cryptohelpers,
  "go-delphi": async () => (await import("./go-delphi.ts")).goDelphi,
  lockbox: async () => (await import("./lockbox.ts")).lockbox,
  minisign: async () => (await import("./minisign.ts")).minisign,
  openpgp: async () => (await import("./openpgp.ts")).openpgp,
  quark: async () => (await import("./quark.ts")).quark,
  seal: async () => (await import("./seal-header.ts")).seal,
  sigtool: async () => (await import("./sigtool.ts")).sigtool,
  whisper: async () => (await import("./whisper.ts")).whisper,
};
