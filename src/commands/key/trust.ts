import { Args, defineCommand } from "../../cli/command.ts";
import * as shared from "../../cli/flags.ts";
import { spaced } from "../../cli/key-display.ts";
import { onePublicKey } from "../../cli/keys/own-key.ts";
import { keyIdOf } from "../../keyset/public-keyset.ts";
import { describeKey } from "../../keyset/rules.ts";
import { TRUST_LEVELS, type Trust } from "../../trust/trust.ts";

export default defineCommand({
  summary: "Record whether you have checked a key",
  description:
    "verified: you compared the fingerprint with its owner; this also confirms a rotation to that key. " +
    "never: refuse to encrypt to it, and refuse its signatures.",
  examples: [
    { description: "After Bob has read you his fingerprint:", command: "kaon key trust bob@example.org verified" },
  ],
  args: {
    key: shared.keyArg,
    level: Args.string({ description: "How far you trust it", options: [...TRUST_LEVELS], required: true }),
  },
  flags: { json: shared.json },

  async run({ args, flags }, cli) {
    const { keyring, terminal } = cli;
    const keyset = await onePublicKey(cli, args.key);
    await keyring.setTrust(keyset.fingerprint, args.level as Trust);
    terminal.success(`Trust is now "${args.level}" for ${describeKey(keyset)}`);
    terminal.note(`Fingerprint: ${spaced(keyset.fingerprint)}`);
    for (const old of keyset.links("predecessor")) {
      if ((await keyring.confirmedSuccessor(old))?.fingerprint !== keyset.fingerprint) continue;
      terminal.note(`Confirmed that it replaces key ${keyIdOf(old)}.`);
    }
    if (keyset.status !== "active") terminal.warn(`the key is ${keyset.status}, and trust does not change that`);
    if (flags.json) terminal.printJson(keyring.describe(keyset));
  },
});
