import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { isAlive, listProcesses } from "../../src/platform/process/inspect.ts";
import { startAttune } from "../support/attune.ts";
import { wheelFiles } from "../support/python.ts";
import { tempDir, until } from "../support/scratch.ts";
import { lacks } from "../support/tools.ts";
import { NODE_CASES, PYTHON_CASES } from "../support/warm-cases.ts";

/** The fork servers and spares of a server. */
function waiting(server) {
  const isHelper = (pid) => /\/warm\/(fork-server\.py|spare\.cjs)/.test(readFileSync(`/proc/${pid}/cmdline`, "utf8"));
  return listProcesses().flatMap(({ pid, parent }) => (parent === server.process.pid && isHelper(pid) ? [pid] : []));
}

/** A pack in which the actions `warm` and `cold` have one script. */
function packOf(server, file, script, more = {}) {
  const action = (ref, warm_start) => ({ [`actions/${ref}.yaml`]: { ref, entry_point: file, warm_start } });
  return server.pack({ ...action("warm"), ...action("cold", false), [`actions/${file}`]: script, ...more });
}

/** What came of a run, and whether it started warm. */
async function observe(server, action, request) {
  const before = await server.metric("warm_starts_total");
  const { id, status, result } = await server.run(action, { name: "é" }, request);
  const { text: stderr } = await server.request(`GET executions/${id}/logs/stderr`);
  const { exit_code, stdout, error } = result;
  const outcome = JSON.stringify({ status, exit_code, stdout, error, stderr }).replace(/0x[0-9a-f]+/g, "0x");
  return { warm: (await server.metric("warm_starts_total")) > before, ...JSON.parse(outcome) };
}

describe.skipIf(lacks("python") || process.platform !== "linux")("warm starts", () => {
  let attune;
  beforeAll(async () => {
    attune = await startAttune({ settings: { "worker.warm_scripts": 1000, "worker.kill_grace": 0.3 } });
  });

  describe.each([
    ["Python", Object.entries(PYTHON_CASES).map(([name, script]) => [name, "run.py", script])],
    ["Node", Object.entries(NODE_CASES).map(([name, script]) => [name, `run.${name.split(".")[1]}`, script])],
  ])("%s", (_, cases) => {
    let pack;
    beforeAll(async () => {
      const files = cases.flatMap(([, file, script], index) => [
        [`actions/c${index}/${file}`, script],
        [`actions/warm${index}.yaml`, { ref: `warm${index}`, entry_point: `c${index}/${file}` }],
        [`actions/cold${index}.yaml`, { ref: `cold${index}`, entry_point: `c${index}/${file}`, warm_start: false }],
      ]);
      pack = await attune.pack(Object.fromEntries(files));
    });

    test.each(cases.map(([name], index) => [name, index]))("is as a cold start in %s", async (_, index) => {
      const cold = await observe(attune, `${pack}.cold${index}`);
      expect(cold.warm).toBe(false);
      expect(cold.stdout ?? cold.error ?? cold.stderr).toBeTruthy();
      for (const _run of [1, 2]) expect(await observe(attune, `${pack}.warm${index}`)).toEqual({ ...cold, warm: true });
    });
  });

  test.each([
    ["run.py", "import os, random, uuid\nprint(os.environ['ATTUNE_EXEC_ID'], random.random(), uuid.uuid4())"],
    ["run.js", "console.log(process.env.ATTUNE_EXEC_ID, Math.random(), require('crypto').randomUUID())"],
  ])("runs of %s at once each get their own variables and random numbers", async (file, script) => {
    const action = `${await packOf(attune, file, script)}.warm`;
    const runs = await Promise.all(Array.from({ length: 20 }, () => attune.run(action)));
    const printed = runs.map(({ result }) => result.stdout.split(" "));
    expect(printed.map(([id]) => Number(id))).toEqual(runs.map(({ id }) => id));
    expect(new Set(printed.flat()).size).toBe(60);
  });

  test.each([
    ["a syntax error", "def broken(:", {}],
    ["a warning from the compiler", "print(1 is 1)", {}],
    ["a module that hides Python's", "import json\nprint(json)", { "actions/json.py": "print('the pack ran')" }],
    ["one that it needs in turn", "import json", { "lib/enum.py": "raise SystemExit('from lib')" }],
  ])("a Python script with %s starts cold", async (_, script, files) => {
    const pack = await packOf(attune, "run.py", script, files);
    expect(await observe(attune, `${pack}.warm`)).toEqual(await observe(attune, `${pack}.cold`));
  });

  test.each(["a sitecustomize", "a dependency's .pth file"])(
    "%s runs once for each run, and only then",
    async (kind) => {
      const log = join(tempDir(), "log");
      const hook = `import os; open("${log}", "a").write(os.environ.get("ATTUNE_EXEC_ID", "ahead") + " ")`;
      const pack = await packOf(
        attune,
        "run.py",
        "print(1)",
        kind === "a sitecustomize" ? { "lib/sitecustomize.py": hook } : wheelFiles("1.0", { "hook.pth": hook }),
      );
      await attune.run(`${pack}.cold`);
      writeFileSync(log, "");
      const ids = [(await attune.run(`${pack}.warm`)).id, (await attune.run(`${pack}.warm`)).id];
      expect([...new Set(readFileSync(log, "utf8").trim().split(" "))]).toEqual(ids.map(String));
    },
  );

  test("a pack's module with the name of one that the fork server uses is the one that the script gets", async () => {
    const pack = await packOf(attune, "run.py", "import os, mine\nprint(mine.NAME)", {
      "lib/mine.py": "import sys\nNAME = 'select' in sys.modules",
      "lib/select.py": "raise SystemExit('imported')",
    });
    expect(await observe(attune, `${pack}.warm`)).toMatchObject({ warm: true, stdout: "False\n" });
  });

  test("a run with variables of its own starts cold, and so does a runtime that says so", async () => {
    const pack = await packOf(attune, "run.js", "console.log(process.env.MODE)", {
      "runtimes/plain.yaml": { ref: "plain", execution_config: { interpreter: { binary: "node" }, warm_start: false } },
      "actions/plain.yaml": { ref: "plain", entry_point: "run.js", runner_type: "plain" },
    });
    const own = await observe(attune, `${pack}.warm`, { env_vars: { MODE: "dry" } });
    expect(own).toMatchObject({ warm: false, stdout: "dry\n" });
    expect(await observe(attune, `${pack}.plain`)).toMatchObject({ warm: false, status: "completed" });
    await attune.ok(`PUT actions/${pack}.warm`, { warm_start: false });
    expect(await observe(attune, `${pack}.warm`)).toMatchObject({ warm: false, status: "completed" });
  });

  test("a spare's wait is not on its script's clocks", async () => {
    const script = "console.log(JSON.stringify([Date.now() - 1000 * process.uptime(), performance.timeOrigin]))";
    const server = await startAttune();
    const action = `${await packOf(server, "run.js", script)}.warm`;
    await server.run(action);
    // Blocked in a read of its stdin is what it is when ready.
    const [spare] = await until(() => waiting(server).length === 1 && waiting(server));
    await until(() => readFileSync(`/proc/${spare}/wchan`, "utf8").includes("pipe"));
    const readyBy = Date.now();
    await server.run("core.sleep", { seconds: 5 });
    const { result } = await server.run(action);
    for (const start of JSON.parse(result.stdout)) expect(start).toBeGreaterThan(readyBy);
    await server.stop();
  });

  test("a cancel ends a forked process that left the group, though it never started another program", async () => {
    const pidFile = join(tempDir(), "pid");
    const script = `import os, time
if os.fork() == 0:
    os.setsid()
    if os.fork(): os._exit(0)
    open("${pidFile}.new", "w").write(str(os.getpid())); os.rename("${pidFile}.new", "${pidFile}")
time.sleep(300)`;
    const { id } = await attune.start(`${await packOf(attune, "run.py", script)}.warm`);
    const stray = await until(() => Number(readFileSync(pidFile, "utf8")));
    await attune.ok(`POST executions/${id}/cancel`);
    await attune.ended(id);
    expect(isAlive(stray)).toBe(false);
  });

  test("waiting processes are few, may be killed, and go with the server", async () => {
    const server = await startAttune({ settings: { "worker.warm_scripts": 3 } });
    const started = join(tempDir(), "started");
    const slow = await packOf(server, "run.py", `import time\nopen("${started}", "w")\ntime.sleep(300)`);
    const packs = [await packOf(server, "run.py", "print(1)"), await packOf(server, "run.js", "console.log(1)")];
    const { id } = await server.start(`${slow}.warm`);
    await until(() => existsSync(started));
    for (const pack of packs) expect((await observe(server, `${pack}.warm`)).warm).toBe(true);
    expect((await observe(server, `${await packOf(server, "run.py", "print(2)")}.warm`)).warm).toBe(false);

    const killed = await until(() => waiting(server).length === 3 && waiting(server));
    for (const pid of killed) process.kill(pid, "SIGKILL");
    expect((await server.ended(id)).result.error).toBe("Ended by SIGKILL");
    await until(() => !killed.some(isAlive));
    for (const pack of packs) expect((await observe(server, `${pack}.warm`)).stdout).toBe("1\n");
    await server.stop();

    for (const signal of ["SIGKILL", "SIGTERM"]) {
      const again = await server.restart();
      for (const pack of packs) await again.run(`${pack}.warm`);
      const left = await until(() => waiting(again).length === 2 && waiting(again));
      await again.stop(signal);
      await until(() => !left.some(isAlive));
    }
  });
});
