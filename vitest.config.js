import { fileURLToPath } from "node:url";
import { defineConfig } from "vitest/config";

const project = (name, primitives, include, timeout = 120_000) => ({
  resolve: { alias: { "#primitives": fileURLToPath(new URL(`src/primitives/${primitives}.ts`, import.meta.url)) } },
  test: { name, include, testTimeout: timeout, hookTimeout: timeout, setupFiles: ["test/support/setup.js"] },
});

// Everything runs on Node's primitives, and test/library on the portable ones too. `npm test` leaves out test/slow.
export default defineConfig({
  test: {
    maxWorkers: 2,
    projects: [
      project("node", "node", ["test/{browser,cli,library,node}/**/*.test.js"]),
      project("portable", "portable", ["test/library/**/*.test.js"]),
      project("slow", "node", ["test/slow/**/*.test.js"], 600_000),
    ],
  },
});
