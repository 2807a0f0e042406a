import { cpSync } from "node:fs";
import { expect, test } from "vitest";
import { generateKeyset } from "../../src/index.ts";
import { failAt } from "../support/fail-at-step.cjs";
import { keyringOf } from "../support/people.js";
import { Sandbox } from "../support/sandbox.js";

const scheme = "Ed25519::X25519";
const [old, next] = [
  await generateKeyset({ name: "old" }, { scheme }),
  await generateKeyset({ name: "new" }, { scheme }),
];
const unlocked = { passphrase: null };

async function stateOf(keyring) {
  const entries = await keyring.list();
  return {
    keys: entries.map((entry) => `${entry.name} ${entry.status} ${entry.private}`).sort(),
    default: (await keyring.get(keyring.defaultKey())).identity.name,
    successor: (await keyring.confirmedSuccessor(old.fingerprint))?.identity.name,
  };
}

const BEFORE = { keys: ["old active true"], default: "old", successor: undefined };
const CHANGES = {
  adding: [
    (keyring) => keyring.addPrivate(next, unlocked),
    { ...BEFORE, keys: ["new active true", "old active true"] },
  ],
  rotating: [
    (keyring) => keyring.rotate(old, next, unlocked),
    { keys: ["new active true", "old retired true"], default: "new", successor: "new" },
  ],
};

test.each(Object.keys(CHANGES).flatMap((name) => [false, true].map((lasting) => [name, lasting])))(
  "%s a key is all or nothing, whichever write fails (and every later one: %s)",
  async (name, lasting) => {
    const [change, after] = CHANGES[name];
    const original = new Sandbox();
    await keyringOf(original).addPrivate(old, unlocked);
    await keyringOf(original).setDefaultKey(old.fingerprint);
    for (let step = 1; ; step++) {
      const box = new Sandbox();
      cpSync(original.keyring, box.keyring, { recursive: true });
      const stop = failAt(step, lasting);
      const error = await change(keyringOf(box)).then(
        () => undefined,
        (thrown) => thrown,
      );
      if (!stop()) return expect([error, step > 20]).toEqual([undefined, true]);

      const keyring = keyringOf(box, { onDamage: expect.unreachable });
      expect((await keyring.list()).filter((entry) => !entry.private)).toEqual([]);
      expect(error?.code ?? "IO").toBe("IO");
      // When undoing fails too, the next change finishes the job.
      if (lasting) await keyring.add(old.public);
      expect(lasting ? [BEFORE, after] : [error ? BEFORE : after]).toContainEqual(await stateOf(keyring));
      expect(box.list("../keyring").join()).not.toMatch(/lock|tmp|unfinished/);
    }
  },
);
