import { readFileSync, statSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { parse as parseYaml } from "yaml";
import { ADMIN_PASSWORD, startAttune } from "../support/attune.ts";
import { freePort, listenOnLoopback, tempDir, writeFiles } from "../support/scratch.ts";

let attune;
beforeAll(async () => {
  attune = await startAttune();
});

const words = (line) => (Array.isArray(line) ? line : line.split(" "));

async function ok(line, options) {
  const { code, stdout, stderr } = await attune.cli(words(line), options);
  expect(code, stderr).toBe(0);
  return stdout;
}

async function fails(line, options) {
  const { code, stderr } = await attune.cli(words(line), options);
  expect(code).toBe(1);
  expect(stderr).not.toMatch(/\n +at /);
  return stderr;
}

const json = async (line, options) => JSON.parse(await ok([...words(line), "--json"], options));

test("the data directory's owner needs no login, and its token goes to no other server", async () => {
  const stranger = { home: tempDir() };
  expect((await json("auth whoami")).login).toBe("admin");
  expect((await json(`auth whoami --api-url ${attune.url.replace("127.0.0.1", "localhost")}`)).login).toBe("admin");
  expect((await json(`auth whoami --data-dir ${attune.dataDir}`, stranger)).login).toBe("admin");
  expect(
    (await json("auth whoami", { ...stranger, cwd: writeFiles({ "config.yaml": { data_dir: attune.dataDir } }) }))
      .login,
  ).toBe("admin");
  expect(await fails(`auth whoami --api-url ${attune.url}`, stranger)).toContain("attune auth login");
  expect(await fails(`pack list --data-dir ${tempDir()}`)).toContain("No server");
  expect(await fails(`pack list --api-url http://127.0.0.1:${await freePort()}`)).toContain("Cannot reach the server");

  const port = await listenOnLoopback(
    createServer((request, response) =>
      response.end(JSON.stringify({ data: { login: request.headers.authorization ?? "nobody" } })),
    ),
  );
  expect((await json(`auth whoami --api-url http://127.0.0.1:${port}`)).login).toBe("nobody");
});

test("a login is kept in a private profile, refreshed when it has expired, and forgotten at logout", async () => {
  const user = { home: tempDir() };
  expect(await fails(`auth login --url ${attune.url} --password wrong`, user)).toContain("Wrong login or password");
  await ok(`--profile prod auth login -u admin --url ${attune.url}`, { ...user, input: `${ADMIN_PASSWORD}\n` });
  const file = join(user.home, ".config/attune/config.yaml");
  expect(statSync(file).mode & 0o777).toBe(0o600);
  await ok("config use prod", user);
  await ok("config set auth_token expired", user);
  expect((await json("auth whoami", user)).login).toBe("admin");
  expect(parseYaml(readFileSync(file, "utf8")).profiles.prod.auth_token).toMatch(/^eyJ/);
  await ok("auth refresh", user);
  await ok("auth logout", user);
  expect(await fails("pack list", user)).toContain("Not logged in");
});

test("run types its parameters by the schema, prints the output and fails when the execution does", async () => {
  const action = await attune.action("cat", { output_format: "json", parameters: { code: { type: "string" } } });
  expect(
    await ok(["run", action, "-p", "code=12", "-p", "n=9007199254740993", "-p", "text=a=b", "--params-json", "-"], {
      input: '{"more":[1]}',
    }),
  ).toBe('{"more":[1],"code":"12","n":9007199254740993,"text":"a=b"}\n');
  expect(await fails("run core.noop --param exit_code=2")).toMatch(/Execution \d+ failed .*exit code 2/);
  expect(await fails("run core.sleep --param seconds=soon")).toContain("seconds: must be of type number");
  expect(await fails("run core.ehco")).toContain("did you mean 'core.echo'");
  expect(await fails("run core.sleep -p seconds=5 --timeout 1")).toContain("goes on");
});

test("executions are requested, listed, shown, rerun and cancelled", async () => {
  const { id } = await json(["action", "execute", "core.echo", "--param", "message=\u001b[31mred", "--watch"]);
  expect(await ok("execution list --action core.echo --status completed --limit 1")).toMatch(
    /^ID +CREATED.*\n\d+ .*core.echo +completed .*\\x1b\[31mred\n$/,
  );
  expect(await ok(`execution show ${id}`)).toMatch(/status +completed/);
  expect(parseYaml(await ok(`execution result ${id} -y`)).stdout).toBe("\u001b[31mred");
  expect(await ok(`execution logs ${id}`)).toBe("\u001b[31mred");
  expect(await json(`execution rerun ${id} --watch`)).toMatchObject({
    original_execution: id,
    result: { stdout: "\u001b[31mred" },
  });
  const sleeper = await json("action execute core.sleep --param seconds=600");
  await ok(`execution cancel ${sleeper.id}`);
  expect(await fails(`execution watch ${sleeper.id}`)).toContain("cancelled");
  expect(await fails("execution show 999999")).toContain("not found");
});

test("a pack is uploaded, wired to a webhook with a rule, and removed", async () => {
  const folder = writeFiles({
    "pack.yaml": { ref: "mine", version: "1.0" },
    "triggers/t.yaml": { ref: "t" },
    "queues/q.yaml": { ref: "q" },
  });
  expect(await attune.cli(["pack", "upload", folder])).toMatchObject({
    code: 0,
    stdout: "Loaded the pack mine 1.0\n",
    stderr: expect.stringContaining("warning: queues/"),
  });
  expect(await fails(["pack", "register", folder])).toContain("already installed");
  await ok("pack register . --force", { cwd: folder });
  expect(
    await fails(["pack", "upload", writeFiles({ "pack.yaml": "ref: x\nversion: 1\nenabled: maybe\n" })]),
  ).toContain("pack.yaml:3: enabled: must be true or false");

  expect(await fails("trigger url mine.t")).toContain("attune trigger webhook enable mine.t");
  const url = await ok("trigger webhook enable mine.t");
  expect(await ok("trigger show mine.t")).toContain(url);
  await ok([
    ...words("rule create --name hot --pack mine --trigger mine.t --action core.echo --enabled"),
    "--criteria",
    "event.payload.c > 30",
  ]);
  await ok(["rule", "update", "mine.hot", "--action-params", '{"message": "{{ event.payload.c }}"}']);
  expect(await ok(["event", "emit", "mine.t", "--payload", '{"c": 20}'])).toMatch(
    /mine.hot +not_matched +'event.payload.c > 30' does not hold: event.payload.c is 20/,
  );
  const event = await json(["event", "emit", "mine.t", '{"c": 31}']);
  expect(await ok(`event show ${event.id}`)).toMatch(/mine.hot +fired/);
  expect((await json("event list --trigger mine.t")).map(({ payload }) => payload.c)).toEqual([31, 20]);
  expect(await ok("rule show mine.hot")).toMatch(/last_match +event \d+: execution \d+/);
  await ok("rule disable mine.hot");
  expect(await json("rule list --pack mine --enabled")).toEqual([]);
  expect(await ok("pack show mine")).toMatch(/rules +mine.hot/);
  expect(await ok("action show core.sleep")).toMatch(/seconds +number +no +1/);
  await ok("rule delete mine.hot");
  await ok("pack uninstall mine");
  expect(await ok("pack list")).not.toContain("mine");
});
