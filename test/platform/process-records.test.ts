import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { ProcessRecords } from "../../src/platform/process/records.ts";
import { launch } from "../support/processes.ts";
import { tempDir } from "../support/scratch.ts";

async function leftovers(folder) {
  const trees = [];
  await new ProcessRecords(folder).endLeftovers(async (tree) => void trees.push(tree));
  return trees.sort((a, b) => a.tag.localeCompare(b.tag));
}

test("the next owner finds each process that was not erased, in files that were used before too", async () => {
  const folder = tempDir();
  const records = new ProcessRecords(folder);
  records.add("an earlier one with a longer tag").erase();
  const pids = ["a", "b"].map((tag) => {
    const { pid } = launch("sleep", ["300"]);
    records.add(tag).note(pid, true);
    return pid;
  });
  records.add("c");
  records.add("ended").erase();
  expect(readdirSync(folder)).toHaveLength(4);
  expect(await leftovers(folder)).toEqual([
    { tag: "a", groups: [pids[0]] },
    { tag: "b", groups: [pids[1]] },
    { tag: "c", groups: [] },
  ]);
  expect(readdirSync(folder)).toEqual([]);
});

test("a process that started after the recorded one, under its pid, is left alone", async () => {
  const folder = tempDir();
  new ProcessRecords(folder).add("a").note(launch("sleep", ["300"]).pid, true);
  const [boot, pid] = readFileSync(join(folder, "a"), "utf8").split("\n");
  // Without a line for its tag, a record has that as its name.
  writeFileSync(join(folder, "a"), `${boot}\n${pid}\n1`);
  expect(await leftovers(folder)).toEqual([{ tag: "a", groups: [] }]);
});

test("a process that was started long ahead of its run does not date those that follow it", async () => {
  const folder = tempDir();
  const records = new ProcessRecords(folder);
  const old = records.add("old");
  old.note(1, false);
  old.erase();
  const { pid } = launch("sleep", ["300"]);
  records.add("new").note(pid, true);
  expect(await leftovers(folder)).toEqual([{ tag: "new", groups: [pid] }]);
});
