import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: ["test/**/*.test.ts"],
    globalSetup: ["test/support/announce-missing-tools.ts"],
    setupFiles: ["test/support/setup.ts"],
    // These only bound a hang. Tests wait on conditions, so a passing one never comes near them.
    testTimeout: 120_000,
    hookTimeout: 120_000,
    maxWorkers: 2,
  },
});
