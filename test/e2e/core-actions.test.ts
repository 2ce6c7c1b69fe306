import { execFileSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { createServer } from "node:http";
import { createServer as createTlsServer } from "node:https";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { beforeAll, describe, expect, test } from "vitest";
import { startAttune } from "../support/attune.ts";
import { freePort, listenOnLoopback, tempDir } from "../support/scratch.ts";
import { lacks } from "../support/tools.ts";

let attune;
beforeAll(async () => {
  // With nothing on the PATH, the core pack has no Python and no curl to lean on.
  attune = await startAttune({ env: { PATH: process.getuid() === 0 ? idOnlyPath() : tempDir() } });
});

function idOnlyPath() {
  const folder = tempDir();
  execFileSync("sh", ["-c", 'ln -s "$(command -v id)" id'], { cwd: folder });
  return folder;
}

const resultOf = async (action, parameters) => (await attune.run(`core.${action}`, parameters)).result;

test("echo, noop and sleep print what they promise", async () => {
  expect(await resultOf("echo", { message: "a\nb" })).toEqual({
    succeeded: true,
    exit_code: 0,
    duration_ms: expect.any(Number),
    stdout: "a\nb",
  });
  expect((await resultOf("noop", { message: "hi" })).stdout).toBe("[NOOP] hi\nNo operation completed successfully\n");
  expect(await attune.run("core.noop", { exit_code: 3 })).toMatchObject({
    status: "failed",
    result: { exit_code: 3, error: "Exited with code 3" },
  });
  expect((await resultOf("sleep", { seconds: 0, message: "z" })).stdout).toBe("z\nSlept for 0 seconds\n");
  expect(await attune.run("core.sleep", { seconds: 600 }, { timeout_seconds: 1 })).toMatchObject({
    status: "timeout",
    result: { exit_code: -1 },
  });
});

test("core.shell passes values as variables, never as code", async () => {
  const trap = join(tempDir(), "trap");
  const value = `"; echo > ${trap}; $(echo > ${trap}) \`echo > ${trap}\` a[$(echo > ${trap})]`;
  const large = "x".repeat(300_000);
  const parameters = {
    command: 'printf "%s|" "$value" "$PARAM_VALUE" "$HOST" "$list" "${#large}" "$PWD"',
    value,
    large,
    list: [1],
    cwd: "/",
    env: { HOST: "h", BASH_ENV: value, command: "echo replaced", PARAM_VALUE: "x" },
    OPTIND: value,
  };
  expect((await resultOf("shell", parameters)).stdout).toBe(`${value}|${value}|h|[1]|300000|/|`);
  expect(existsSync(trap)).toBe(false);
});

describe("http_request", () => {
  const describeRequest = async (request, response) => {
    const { pathname, searchParams } = new URL(request.url, "http://x");
    if (pathname === "/hang") return;
    if (pathname === "/redirect")
      return response
        .writeHead(Number(searchParams.get("status")), { location: searchParams.get("to") ?? request.url })
        .end();
    response.writeHead(pathname === "/missing" ? 404 : 200, { "x-reply": "yes" });
    response.end(
      JSON.stringify({ method: request.method, url: request.url, headers: request.headers, body: await text(request) }),
    );
  };
  let [base, other] = [];
  beforeAll(async () => {
    [base, other] = (await Promise.all([1, 2].map(() => listenOnLoopback(createServer(describeRequest))))).map(
      (port) => `http://127.0.0.1:${port}`,
    );
  });
  const request = async (parameters) => (await resultOf("http_request", parameters)).data;

  test("sends what it is given and returns the answer", async () => {
    const data = await request({
      url: `${base}/a?x=1`,
      method: "put",
      query_params: { q: "a b&c", n: [1, 2] },
      headers: { "X-Mine": 5 },
      json_body: { big: 9007199254740993n },
    });
    expect(data).toMatchObject({
      status_code: 200,
      success: true,
      headers: { "x-reply": "yes" },
      elapsed_ms: expect.any(Number),
    });
    expect(data.json).toMatchObject({
      method: "PUT",
      url: "/a?x=1&q=a+b%26c&n=1&n=2",
      body: '{"big":9007199254740993}',
      headers: { "x-mine": "5", "content-type": "application/json" },
    });
    expect(await resultOf("http_request", { url: `${base}/missing` })).toMatchObject({
      succeeded: true,
      data: { status_code: 404, success: false },
    });
  });

  test("follows redirects, and keeps credentials from other origins", async () => {
    const redirected = (status, to, more) =>
      request({
        url: `${base}/redirect`,
        query_params: { status, to },
        method: "POST",
        body: "b",
        auth_type: "bearer",
        auth_token: "s3cret-token",
        ...more,
      });
    expect((await redirected(307, "/same")).json).toMatchObject({
      method: "POST",
      body: "b",
      headers: { authorization: "Bearer ********" },
    });
    const { json, url } = await redirected(302, `${other}/far`);
    expect([url, json.method, json.headers.authorization]).toEqual([`${other}/far`, "GET", undefined]);
    expect((await redirected(302, "/same", { follow_redirects: false })).status_code).toBe(302);
    expect((await redirected(307, null, { max_redirects: 2 })).error).toContain("more than 2 redirects");
  });

  test("fails, with the cause, when no answer comes", async () => {
    const failure = async (parameters) =>
      resultOf("http_request", parameters).then(({ exit_code, error }) => `${exit_code} ${error}`);
    expect(await failure({ url: `http://127.0.0.1:${await freePort()}` })).toMatch(/^1 .*ECONNREFUSED/);
    expect(await failure({ url: `${base}/hang`, timeout: 0.1 })).toMatch(/^1 .*no answer within 0.1 s/);
    expect(await failure({ url: "ftp://127.0.0.1/x" })).toContain("must start with http");
    expect(await failure({ url: base, headers: { a: "x\r\nb: y" } })).toMatch(/^1 .*Invalid character/);
  });

  test.skipIf(lacks("openssl"))("checks certificates unless told not to", async () => {
    const cwd = tempDir();
    execFileSync("openssl", "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -keyout key -out cert".split(" "), {
      cwd,
      stdio: "ignore",
    });
    const port = await listenOnLoopback(
      createTlsServer({ key: readFileSync(join(cwd, "key")), cert: readFileSync(join(cwd, "cert")) }, describeRequest),
    );
    const url = `https://127.0.0.1:${port}`;
    expect([(await request({ url })).error, (await request({ url, verify_ssl: false })).success]).toEqual([
      expect.stringMatching(/self.signed/),
      true,
    ]);
  });
});
