import { createServer, request } from "node:http";
import { join } from "node:path";
import { expect, test } from "vitest";
import { launchProgram } from "../support/attune.ts";
import { serveBeside, startBus, workerArguments } from "../support/docker/stage.ts";
import { onCleanUp, tempDir, until } from "../support/scratch.ts";

/** Stands before the engine, notes each request's method, and can cut every connection. */
async function tap(engine) {
  const [socket, methods] = [join(tempDir(), "tap.sock"), new Set()];
  const server = createServer((incoming, outgoing) => {
    const { method, url: path, headers } = incoming;
    methods.add(method);
    const onward = request({ socketPath: engine.socket, method, path, headers, agent: false }, (reply) => {
      outgoing.writeHead(reply.statusCode, reply.headers).flushHeaders();
      reply.on("error", () => outgoing.destroy()).pipe(outgoing);
    });
    outgoing.on("close", () => onward.destroy());
    incoming.pipe(onward.on("error", () => outgoing.destroy()));
  });
  await new Promise((resolve) => server.listen(socket, resolve));
  onCleanUp(() => void server.close().closeAllConnections());
  return { host: `unix://${socket}`, methods, cut: () => server.closeAllConnections() };
}

export default function discovery(context) {
  const idle = (name, ...options) =>
    context.engine.docker("run", "--detach", "--init", `--name=${name}`, ...options, "test-base", "sleep", "600");
  const discover = (args, host = context.engine.host) =>
    launchProgram(["worker", "discover", ...args], { env: { DOCKER_HOST: host } });
  const linesOf = ({ stdout }) =>
    stdout
      .split("\n")
      .slice(0, -1)
      .map((line) => JSON.parse(line));
  const WORKER = "--label=attune.worker=true";

  test("discover lists by label and network, whatever the version", async () => {
    await context.engine.docker("network", "create", "--subnet=172.30.0.0/24", "side");
    await idle("aa", WORKER, "--label=attune.wire_version=2.0");
    await idle("bb", WORKER, "--label=team=x=y", "--network=side");
    await idle("cc", "--label=team=z");
    await context.engine.docker("create", WORKER, "test-base", "true");
    const found = async (...args) => linesOf(await discover([...args, "--json"]).exited);
    expect(await found()).toMatchObject([
      {
        type: "worker-added",
        worker: {
          name: "aa",
          image: "test-base",
          wire_version: "2.0",
          incompatible_reason: expect.stringContaining("another major"),
        },
      },
      { type: "worker-added", worker: { name: "bb", address: "172.30.0.2", incompatible_reason: null } },
    ]);
    const names = async (...args) => (await found(...args)).map(({ worker }) => worker.name).join();
    expect([
      await names("--network", "side"),
      await names("--label", "team"),
      await names("--label", "team=x=y"),
      await names("--label", "team=z", "--label", "attune.worker=true"),
    ]).toEqual(["bb", "bb,cc", "bb", ""]);
    expect((await discover([]).exited).stdout).toMatch(/aa +test-base +172.17.0.2 +2.0 \(incompatible\)/);
  });

  test("each change is told once, through a broken stream and a restart of the engine", async () => {
    const { engine } = context;
    const { host, cut, methods } = await tap(engine);
    await idle("first", WORKER);
    const watch = discover(["--watch", "--json"], host);
    const told = [];
    const tells = async (...changes) => {
      told.push(...changes);
      await until(() => linesOf(watch).length >= told.length, changes.join());
      expect(linesOf(watch).map(({ type, worker }) => `${type.slice(7)} ${worker.name}`)).toEqual(told);
    };
    await tells("added first");
    await idle("other");
    await idle("ailing", WORKER, "--health-cmd=test -e /tmp/well", "--health-interval=100ms", "--health-retries=9999");
    await tells("added ailing");
    await engine.docker("exec", "ailing", "touch", "/tmp/well");
    await tells("updated ailing");
    await engine.docker("restart", "first");
    await tells("dropped first", "added first");

    watch.child.kill("SIGSTOP");
    cut();
    await engine.docker("rm", "--force", "ailing");
    await idle("unseen", WORKER);
    watch.child.kill("SIGCONT");
    await tells("dropped ailing", "added unseen");
    await engine.docker("stop", "unseen");
    await engine.docker("rm", "unseen");
    await tells("dropped unseen");

    await engine.stop();
    await engine.start();
    await tells("dropped first");
    await idle("last", WORKER);
    await tells("added last");
    expect([...methods]).toEqual(["GET"]);
  });

  test("a subscribing executor shows containers, filters by version, settles a dead one at once, and only reads", async () => {
    const { engine } = context;
    const [bus, { host, methods }] = [await startBus(engine), await tap(engine)];
    const attune = await serveBeside(engine, {
      roles: "api,executor",
      settings: { "message_queue.url": bus, "docker.mode": "subscriber", "docker.host": host },
    });
    // With heartbeats five minutes apart, only the engine can tell of its death in time.
    await engine.docker(
      "run",
      ...workerArguments(bus, "--name=good", "--hostname=renamed", "--env=ATTUNE__WORKER__HEARTBEAT_INTERVAL=300"),
    );
    await engine.docker(
      "run",
      ...workerArguments(
        bus,
        "--name=future",
        "--label=attune.wire_version=2.0",
        "--env=ATTUNE__WORKER__MAX_CONCURRENT_TASKS=99",
      ),
    );
    await idle("mute", WORKER);
    const states = async () =>
      (await attune.ok("GET workers"))
        .map(({ id, container, health_state }) => `${container?.name} ${health_state} ${id !== null}`)
        .sort()
        .join();
    await until(async () => (await states()) === "future incompatible true,good active true,mute unregistered false");
    expect((await attune.cli(["worker", "list"])).stdout).toMatch(/renamed-.* good +attune-worker-base +172.17.0.2/);

    const { id } = await attune.start("core.sleep", { seconds: 600 });
    await attune.execution(id, ({ status }) => status === "running");
    await engine.docker("kill", "good");
    expect(await attune.ended(id)).toMatchObject({
      status: "abandoned",
      status_reason: expect.stringMatching(/renamed-.* lost its container \(it exited with code 137\)/),
    });
    await until(async () => (await attune.all("events?trigger_ref=core.alert")).length === 1);
    expect([...methods]).toEqual(["GET"]);
  });
}
