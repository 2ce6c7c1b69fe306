import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { tryLock } from "../../src/platform/lock.ts";
import { launch } from "../support/processes.ts";
import { tempDir, until } from "../support/scratch.ts";

test("of many who try at once after the holder was killed, one gets the lock", async () => {
  const directory = tempDir();
  const holder = launch(
    process.execPath,
    ["-e", "net.createServer((s) => s.end('7')).listen('.lock-1', () => console.log('held'))"],
    { cwd: directory },
  );
  await until(() => holder.stdout);
  expect(await tryLock(directory)).toEqual({ heldBy: "process 7" });
  await holder.stop("SIGKILL");
  const winners = (await Promise.all(Array.from({ length: 10 }, () => tryLock(directory)))).filter(
    ({ release }) => release,
  );
  expect(winners).toHaveLength(1);
  await winners[0].release();
});

test("a directory too long for a socket's path can be locked and released", async () => {
  const directory = join(tempDir(), "long".repeat(40));
  mkdirSync(directory);
  const first = await tryLock(directory);
  expect(await tryLock(directory)).toEqual({ heldBy: `process ${process.pid}` });
  await first.release();
  await (await tryLock(directory)).release();
});
