import type { Job, Outcome } from "../protocol.ts";
import { Fields } from "./fields.ts";
import { decrypt, encrypt, makeKey, verify } from "./jobs.ts";
import { explain } from "./problem.ts";
import { reply } from "./transfer.ts";

const TASKS: Record<Job["task"], { run(fields: Fields): Promise<Outcome>; failure: string }> = {
  decrypt: { run: decrypt, failure: "Not decrypted" },
  encrypt: { run: encrypt, failure: "Not encrypted" },
  verify: { run: verify, failure: "Not verified" },
  "make-key": { run: makeKey, failure: "No key was made" },
};

addEventListener("message", async ({ data }: MessageEvent<Job>) => {
  const { run, failure } = TASKS[data.task];
  try {
    reply({ outcome: await run(new Fields(data.entries)) });
  } catch (error) {
    reply({ outcome: { tone: "bad", title: failure, notes: [explain(error)] } });
  }
});
