// Makes one of the calls that change the disk fail as on a full one. Preloaded into the command, that is the FAIL_AT-th.
const fs = require("node:fs");
const { syncBuiltinESMExports } = require("node:module");

const CALLS = ["mkdirSync", "openSync", "writeSync", "fsyncSync", "linkSync", "renameSync", "rmSync"];

function isChange(name, target, flags) {
  if (name === "openSync") return flags === "wx";
  if (name === "writeSync") return target > 2 && fs.fstatSync(target).isFile();
  return name !== "rmSync" || (!flags?.recursive && fs.existsSync(target));
}

/** With `lasting`, every later call fails too. Returns the step that ends this, and tells whether any call failed. */
function failAt(step, lasting) {
  const originals = Object.fromEntries(CALLS.map((name) => [name, fs[name]]));
  let steps = 0;
  for (const name of CALLS) {
    fs[name] = (...args) => {
      if (!isChange(name, ...args) || ++steps < step || (steps > step && !lasting)) return originals[name](...args);
      throw Object.assign(new Error("ENOSPC"), { code: "ENOSPC", syscall: name });
    };
  }
  syncBuiltinESMExports();
  return () => {
    Object.assign(fs, originals);
    syncBuiltinESMExports();
    return steps >= step;
  };
}

if (process.env.FAIL_AT) failAt(Number(process.env.FAIL_AT), process.env.FAIL_LASTING === "true");
module.exports = { failAt };
