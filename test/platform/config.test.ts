import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { loadConfig } from "../../src/platform/config/load.ts";
import { settings } from "../../src/platform/config/settings.ts";
import { ROOT } from "../support/attune.ts";
import { writeFiles } from "../support/scratch.ts";

const load = (files, env = {}, more = {}) => loadConfig({ cwd: writeFiles(files), env, ...more });

test("later layers win: file, the environment's file, variables, flags", () => {
  const files = {
    "config.yaml": {
      environment: "staging",
      server: { port: 1, host: "a", request_timeout: 11 },
      log: { level: "debug" },
    },
    "config.staging.yaml": { server: { port: 2, host: "b", request_timeout: 22 } },
  };
  const { config } = load(
    files,
    { ATTUNE__SERVER__PORT: "3", ATTUNE__SERVER__HOST: "c" },
    { flags: [{ key: "server.port", flag: "--port", value: "4" }] },
  );
  expect(config).toMatchObject({
    "log.level": "debug",
    "server.request_timeout": 22,
    "server.host": "c",
    "server.port": 4,
    "worker.task_timeout": 300,
  });
});

test("ATTUNE_CONFIG names the file, and folders default to the data directory", () => {
  const { config } = load(
    { "etc/a.yaml": { data_dir: "/srv/x" }, "etc/config.test.yaml": { server: { port: 9 } } },
    { ATTUNE_CONFIG: "etc/a.yaml", ATTUNE__ENVIRONMENT: "Test" },
  );
  expect(config).toMatchObject({ packs_base_dir: "/srv/x/packs", "server.port": 9, "server.host": "127.0.0.1" });
  expect(() => load({}, { ATTUNE_CONFIG: "nowhere.yaml" })).toThrow(/nowhere.yaml does not exist/);
});

test("lists, maps and flags are read from variables, and an empty one is unset", () => {
  const env = {
    ATTUNE__SERVER__CORS_ORIGINS: "a, b",
    ATTUNE__WORKER__LABELS__ZONE: "eu",
    ATTUNE__SECURITY__ALLOW_SELF_REGISTRATION: "TRUE",
    ATTUNE__DATABASE__URL: "",
  };
  expect(load({ "config.yaml": { worker: { labels: { gpu: true } } } }, env).config).toMatchObject({
    "server.cors_origins": ["a", "b"],
    "worker.labels": { gpu: "true", zone: "eu" },
    "security.allow_self_registration": true,
    "database.url": undefined,
  });
});

test("each wrong value names its key, its source and what is accepted", () => {
  const attempt = () =>
    load({ "config.yaml": "log:\n  format: json\n  level: loud\n" }, { ATTUNE__SERVER__PORT: "80a" });
  expect(attempt).toThrow(/"loud" for log.level \(from .*config.yaml:3\): it accepts one of trace, debug/);
  expect(attempt).toThrow(
    /server.port \(from environment variable ATTUNE__SERVER__PORT\): it accepts a whole number from 0 to 65535/,
  );
});

test("a wrong secret is not quoted", () => {
  const attempt = () => load({}, { JWT_SECRET: "hunter2", ATTUNE__DATABASE__URL: "mysql://u:hunter2@h" });
  expect(attempt).toThrow(/security.jwt_secret \(from environment variable JWT_SECRET\).*32/);
  expect(attempt).not.toThrow(/hunter2/);
});

test("an unknown key warns", () => {
  expect(load({ "config.yaml": "server:\n  prot: 1\n" }, { ATTUNE__NOPE: "1" }).warnings).toEqual([
    expect.stringMatching(/server.prot \(from .*config.yaml:2\).*did you mean 'server.port'/),
    expect.stringContaining("ATTUNE__NOPE"),
  ]);
});

test("the manual lists exactly the settings that exist", () => {
  const documented = [
    ...readFileSync(join(ROOT, "docs/configuration.md"), "utf8").matchAll(/^\| `([a-z_.]+)` \|/gm),
  ].map(([, key]) => key);
  expect(documented.sort()).toEqual(Object.keys(settings).sort());
});

test("a variable changes one field of a file's pool, and a wrong field names its place", () => {
  const file = {
    "config.yaml": "pools:\n  Burst:\n    image: x\n    memory: 1.5GiB\n    env: { Mixed_Case: 1 }\n    mxa: 3\n",
  };
  const { config, warnings } = load(file, {
    ATTUNE__POOLS__BURST__MAX: "9",
    ATTUNE__POOLS__BURST__ENV__ATTUNE__LOG__LEVEL: "debug",
  });
  expect(config.pools).toMatchObject({
    burst: {
      mode: "ephemeral",
      min: 0,
      max: 9,
      memory: 1.5 * 2 ** 30,
      env: { Mixed_Case: "1", ATTUNE__LOG__LEVEL: "debug" },
    },
  });
  expect(warnings).toEqual([expect.stringMatching(/pools.burst.mxa \(from .*:6\)/)]);
  expect(() => load(file, { ATTUNE__POOLS__BURST__MEMORY: "512" })).toThrow(
    /pools.burst.memory \(from environment variable.*such as 512m/,
  );
  expect(() => load(file, { ATTUNE__POOLS__BURST__MODE: "hybrid" })).toThrow("must have a selector");
  expect(() => load({ "config.yaml": "pools:\n  - name: a\n" }, {})).toThrow(
    /Wrong value for pools \(from .*config.yaml:1\): it must be a map/,
  );
});
