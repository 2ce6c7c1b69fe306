import { execFileSync } from "node:child_process";
import { copyFileSync, existsSync, mkdirSync, readFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import { startEmbeddedPostgres } from "../../src/platform/db/embedded.ts";
import { createLog } from "../../src/platform/log.ts";
import { ROOT } from "../support/attune.ts";
import { launch } from "../support/processes.ts";
import { freePort, onCleanUp, tempDir, until, writeFiles } from "../support/scratch.ts";
import { connectEmbedded } from "../support/services.ts";
import { send } from "./load.ts";
import { PACK } from "./subject.ts";

const FOLDER = join(process.env.XDG_CACHE_HOME ?? join(homedir(), ".cache"), "attune-bench");
const PACKAGES = { "node-red": "4", "graphile-worker": "0.16", pg: "8", hono: "4", "@hono/node-server": "1" };
const WEBHOOK = join(FOLDER, "webhook/usr/bin/webhook");
const SCRIPTS = { bash: ["/bin/bash", join(PACK, "actions/hello.sh")], sh: [join(PACK, "actions/hello")] };

const manifestOf = (name) => join(FOLDER, "node_modules", name, "package.json");

/** Installs the peers in a cache folder, once, and returns their versions. It needs no root. */
export function installPeers() {
  mkdirSync(FOLDER, { recursive: true });
  const run = (file, ...args) => execFileSync(file, args, { cwd: FOLDER, stdio: ["ignore", 2, 2] });
  if (!Object.keys(PACKAGES).map(manifestOf).every(existsSync)) {
    const wanted = Object.entries(PACKAGES).map((entry) => entry.join("@"));
    run("npm", "install", "--prefix", FOLDER, "--no-audit", "--no-fund", "--loglevel=error", ...wanted);
  }
  if (!existsSync(WEBHOOK)) run("sh", "-c", "apt-get download webhook && dpkg-deb -x webhook_*.deb webhook");
  return [
    execFileSync(WEBHOOK, ["-version"], { encoding: "utf8" }).replace("version ", "").trim(),
    ...["node-red", "graphile-worker"].map((name) => `${name} ${JSON.parse(readFileSync(manifestOf(name))).version}`),
  ];
}

/** Starts a server with a clean environment, as Attune gets, and waits until it answers at `path`. */
async function serve(file, argsFor, path) {
  const port = await freePort();
  const home = tempDir();
  const { pid } = launch(file, argsFor(String(port)), { cwd: home, env: { PATH: process.env.PATH, HOME: home } });
  const url = `http://127.0.0.1:${port}`;
  const request = { method: "POST", body: "{}", headers: { "content-type": "application/json" } };
  await until(async () => (await fetch(url + path, request)).ok, `${file} to answer`);
  return { url, pid };
}

/** Answers /hooks/bash and /hooks/sh with the script's output. */
export function startWebhook() {
  const hooks = Object.entries(SCRIPTS).map(([id, [command, ...args]]) => ({
    id,
    "execute-command": command,
    "pass-arguments-to-command": args.map((name) => ({ source: "string", name })),
    "include-command-output-in-response": true,
  }));
  const file = join(writeFiles({ "hooks.json": JSON.stringify(hooks) }), "hooks.json");
  return serve(WEBHOOK, (port) => ["-hooks", file, "-ip", "127.0.0.1", "-port", port], "/hooks/sh");
}

/** Answers /bash with the script's output, from an exec node, and /noop with the request's body. */
export function startNodeRed() {
  const flows = [
    { id: "in-bash", type: "http in", method: "post", url: "/bash", wires: [["exec"]] },
    { id: "exec", type: "exec", command: SCRIPTS.bash.join(" "), addpay: "", useSpawn: "false", wires: [["out"]] },
    { id: "in-noop", type: "http in", method: "post", url: "/noop", wires: [["out"]] },
    { id: "out", type: "http response", wires: [] },
  ].map((node) => ({ ...node, z: "tab", x: 0, y: 0 }));
  const settings = { uiHost: "127.0.0.1", flowFile: "flows.json", telemetry: { enabled: false } };
  const folder = writeFiles({
    "flows.json": JSON.stringify([{ id: "tab", type: "tab" }, ...flows]),
    "settings.js": `module.exports = ${JSON.stringify(settings)};`,
  });
  const program = join(FOLDER, "node_modules/node-red/red.js");
  return serve(process.execPath, (port) => [program, "--userDir", folder, "--port", port], "/noop");
}

/** A contender for `rates`, on the PostgreSQL that Attune embeds, with the same settings. It deletes a job when done. */
export async function startGraphile() {
  const dataDir = tempDir();
  onCleanUp((await startEmbeddedPostgres(dataDir, createLog("error", "pretty"))).stop);
  const program = join(FOLDER, "graphile-peer.mjs");
  copyFileSync(join(ROOT, "test/bench/graphile-peer.mjs"), program);
  const { url } = await serve(process.execPath, (port) => [program, join(dataDir, "postgres"), port], "/noop");
  const sql = connectEmbedded(dataDir);
  onCleanUp(() => sql.end());
  return async (count) => {
    await send(`${url}/noop`, count, "queued");
    while ((await sql`select id from graphile_worker._private_jobs order by id desc limit 1`).length > 0)
      await pause(20);
  };
}
