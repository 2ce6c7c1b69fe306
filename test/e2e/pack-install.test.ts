import { execFileSync } from "node:child_process";
import { createServer } from "node:http";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { parseGitAddress } from "../../src/domain/packs/git-address.ts";
import { readPackFromGit } from "../../src/domain/packs/read-git.ts";
import { startAttune } from "../support/attune.ts";
import { listenOnLoopback, tempDir, writeFiles } from "../support/scratch.ts";

const manifest = (version, more = {}) => ({ "pack.yaml": { ref: "shipped", version, ...more } });

let attune;
let repository;
let firstCommit;
beforeAll(async () => {
  attune = await startAttune();
  repository = tempDir();
  const git = (...args) =>
    execFileSync("git", ["-c", "user.name=Test", "-c", "user.email=t@example.com", ...args], {
      cwd: repository,
      encoding: "utf8",
    }).trim();
  const commit = (version) => {
    writeFiles(manifest(version), repository);
    git("add", "--all");
    git("commit", "--message", version);
    return git("rev-parse", "HEAD");
  };
  git("init", "--initial-branch=main");
  firstCommit = commit("1");
  commit("2");
  git("tag", "--message=Two", "v2");
  git("branch", "release/two");
  commit("3");
});

const install = (...args) => attune.cli(["pack", "install", ...args]);

describe("pack install", () => {
  test("takes a branch, a tag or a commit, with progress on stderr", async () => {
    const url = `file://${repository}`;
    for (const [args, version] of [
      [[url], 3],
      [[`${url}#v2`], 2],
      [[url, "--ref-spec", firstCommit], 1],
      [[repository, "--ref-spec", "release/two"], 2],
      [[`${repository}#${firstCommit}`], 1],
      [[`git+${url}#${firstCommit.slice(0, 8)}`], 1],
    ]) {
      const { stdout, stderr } = await install(...args);
      expect(stdout, stderr).toBe(`Loaded the pack shipped ${version}\n`);
      expect(stderr).toMatch(/Fetching .*Fetched 1 file .*Uploading/s);
    }
    expect((await install(`${url}#v9`)).stderr).toContain("no branch, tag or commit 'v9'");
    expect((await attune.ok("POST packs/install", { source: url, ref_spec: "v2" })).pack.version).toBe("2");
  });

  test("takes a folder, an archive and a path that only the server has, and checks dependencies", async () => {
    const folder = writeFiles(manifest("4", { dependencies: ["absent"] }));
    const archive = join(tempDir(), "pack.tar.gz");
    execFileSync("tar", ["czf", archive, "-C", folder, "."]);
    for (const source of [folder, archive]) {
      expect(await install(source)).toMatchObject({ code: 1, stderr: expect.stringContaining("'absent' is not") });
      expect((await install(source, "--skip-deps")).code).toBe(0);
    }
    writeFiles(manifest("5"), join(attune.home, "theirs"));
    expect((await attune.cli(["pack", "install", "theirs"], { cwd: tempDir() })).stdout).toContain("shipped 5");
  });

  test("tells git URLs from archives", () => {
    for (const url of ["git@example.com:a/b.git", "ssh://git@example.com/a", "https://example.com/a"])
      expect(parseGitAddress(`${url}#v1`, undefined)).toEqual({ url, ref: "v1" });
    for (const source of ["https://example.com/a.tar.gz#top", "https://example.com/download", "/srv/absent"])
      expect(parseGitAddress(source, undefined)).toBeUndefined();
  });

  test("refuses options and remote helpers", async () => {
    for (const [body, message] of [
      [{ source: "ext::true" }, "not allowed"],
      [{ source: "ssh://-V/pack" }, "may not start with '-'"],
      [{ source: `file://${repository}`, ref_spec: "--version" }, "must name a branch"],
      [{ source: `file://${repository}#main:other` }, "must name a branch"],
      [{ source: `file://${repository}#main`, ref_spec: "v2" }, "given twice"],
    ]) {
      expect((await attune.request("POST packs/install", body)).body.error).toContain(message);
    }
  });

  test("never prompts, and keeps a URL's credentials to itself", async () => {
    const port = await listenOnLoopback(
      createServer((_, response) => response.writeHead(401, { "www-authenticate": "Basic" }).end()),
    );
    for (const login of ["ada:hunter2", "hunter2"]) {
      const source = `http://${login}@127.0.0.1:${port}/pack.git`;
      const said = [(await attune.request("POST packs/install", { source })).text, (await install(source)).stderr];
      for (const text of said) expect(text).toContain("Cannot fetch");
      expect(said.join() + attune.log).not.toContain("hunter2");
    }
  });

  test("says when git is missing, or takes too long", async () => {
    const { stderr } = await attune.cli(["pack", "install", `file://${repository}`], { env: { PATH: tempDir() } });
    expect(stderr).toContain("Git is not installed");
    const url = `http://127.0.0.1:${await listenOnLoopback(createServer(() => {}))}/pack.git`;
    await expect(readPackFromGit({ url }, { timeoutMs: 500, signal: new AbortController().signal })).rejects.toThrow(
      "did not finish within 0.5 s",
    );
  });
});

test("pack config types, checks and merges values, and leaves secrets alone", async () => {
  const secret = { type: "string", secret: true };
  const conf_schema = {
    host: { type: "string", required: true },
    port: { type: "integer", default: 22 },
    token: { ...secret, required: true, minLength: 8 },
    db: { type: "object", properties: { name: { type: "string" }, password: secret } },
  };
  const check = "{{ pack.config.token }} {{ pack.config.db.password }}";
  await attune.pack(
    {
      "pack.yaml": { ref: "tuned", version: "1", conf_schema },
      "actions/check.yaml": {
        ref: "check",
        entry_point: "check.sh",
        parameters: { both: { ...secret, default: check } },
      },
      "actions/check.sh": "grep -q 'first-secret second-secret'",
    },
    "tuned",
  );
  const printed = [];
  const config = async (args, options) => {
    const result = await attune.cli(["pack", "config", "tuned", ...args], options);
    printed.push(result.stdout, result.stderr);
    return result;
  };
  expect(await config(["host=007"])).toMatchObject({ code: 0, stderr: expect.stringContaining("warning: token") });
  await config(["--from-file", "token=-", 'db={"name":"a","password":"second-secret"}'], { input: "first-secret\n" });
  const changed = await config(["port=5432", 'db={"name":"b"}', "--json"]);
  expect(JSON.parse(changed.stdout)).toMatchObject({ host: "007", port: 5432, db: { name: "b" } });
  for (const [args, message] of [
    [["port=many", "host=other"], "port: "],
    [["token=-secret"], "token: "],
    [["tokne=third-secret"], "did you mean 'token'?"],
    [["--unset", "host"], "host: "],
  ]) {
    expect(await config(args)).toMatchObject({ code: 1, stderr: expect.stringContaining(message) });
  }
  await config(["--unset", "port"]);
  expect((await config([])).stdout).toMatch(
    /host +string +config +007\nport +integer +default +22\ntoken .*\(secret\)/,
  );
  expect((await attune.run("tuned.check")).status).toBe("completed");
  expect(printed.join() + attune.log).not.toContain("-secret");
});
