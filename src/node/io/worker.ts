import { parentPort } from "node:worker_threads";
import { TASKS, type TaskReply, type TaskRequest } from "./tasks.ts";

const reply = (message: TaskReply): void => parentPort?.postMessage(message);

parentPort?.on("message", ({ task, args }: TaskRequest) => {
  try {
    reply({ result: TASKS[task]?.(args as never) });
  } catch {
    reply("failed");
  }
});
reply("ready");
