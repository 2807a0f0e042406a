// Preloaded into the command: it stops itself, once, at the last moment before a file named STOP_AT would be replaced.
const fs = require("node:fs");

const { renameSync } = fs;
fs.renameSync = (from, to) => {
  if (to.endsWith(process.env.STOP_AT)) {
    fs.renameSync = renameSync;
    fs.writeFileSync("stopped", "");
    process.kill(process.pid, "SIGSTOP");
  }
  return renameSync(from, to);
};
