import { renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { launchProgram, startAttune } from "../support/attune.ts";
import { tempDir, until, writeFiles } from "../support/scratch.ts";

const pack = (ref, word) => ({
  "pack.yaml": { ref, version: "1" },
  "actions/say.yaml": { ref: "say", entry_point: "say.sh" },
  "actions/say.sh": `echo ${word}`,
});

let attune;
beforeAll(async () => {
  attune = await startAttune();
});

const folderOf = (name) => join(attune.home, "packs.dev", name);
const stateOf = async (name) => (await attune.ok("GET dev-packs")).find(({ folder }) => folder === folderOf(name));
const said = async (ref) => (await attune.run(`${ref}.say`)).result.stdout.trim();

test("a pack in a packs.dev made later reloads on save, and a broken edit keeps the last good version", async () => {
  expect(await attune.ok("GET dev-packs")).toEqual([]);
  const folder = writeFiles(pack("live", "one"), folderOf("live"));
  expect(await until(() => stateOf("live"))).toEqual({ folder, error: null });
  expect(await said("live")).toBe("one");

  renameSync(join(writeFiles({ draft: "echo two" }), "draft"), join(folder, "actions/say.sh"));
  await until(async () => (await said("live")) === "two");

  writeFiles({ "actions/say.yaml": "ref: [", "actions/say.sh": "echo three" }, folder);
  expect(await until(async () => (await stateOf("live")).error)).toContain("actions/say.yaml:1");
  await until(() => attune.log.includes("actions/say.yaml:1"));
  expect(await said("live")).toBe("two");

  writeFiles(pack("live", "four"), folder);
  await until(async () => (await stateOf("live")).error === null);
  expect(await said("live")).toBe("four");
});

test("a copy with the same ref is refused until the first folder is gone", async () => {
  writeFiles(pack("twin", "first"), folderOf("first"));
  await until(() => stateOf("first"));
  writeFiles(pack("twin", "second"), folderOf("second"));
  expect((await until(() => stateOf("second"))).error).toContain("give this one another ref");
  expect(await said("twin")).toBe("first");
  rmSync(folderOf("first"), { recursive: true });
  await until(async () => (await said("twin")) === "second");
});

test("--dev may name one pack, which is loaded before the server listens", async () => {
  const folder = writeFiles(pack("solo", "one"));
  const server = launchProgram(["serve", "--port=0", "--dev", folder, "--data-dir", join(tempDir(), "data")]);
  await until(() => server.stdout.includes("listening on"));
  expect(server.stdout).toMatch(/Loaded the pack solo.*listening on/s);
  writeFiles({ "pack.yaml": { ref: "solo", version: "7.7.7" } }, folder);
  await until(() => server.stdout.includes('"7.7.7"'));
  expect((await server.stop()).code).toBe(0);
});
