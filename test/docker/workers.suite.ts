import { expect, test } from "vitest";
import { DockerWorker } from "../../src/domain/pools/docker-worker.ts";
import { DockerEngine } from "../../src/platform/docker/engine.ts";
import { serveBeside, startBus } from "../support/docker/stage.ts";
import { until } from "../support/scratch.ts";

export default function workers(context) {
  const worker = (spec) =>
    new DockerWorker(new DockerEngine(context.engine.host), {
      name: "solo",
      image: "attune-worker-base",
      env: {},
      startSeconds: 100,
      ...spec,
    });

  test("a DockerWorker starts healthy on its network with its limits, and drains before it is removed", async () => {
    const { engine } = context;
    const bus = await startBus(engine);
    const attune = await serveBeside(engine, { roles: "api,executor", settings: { "message_queue.url": bus } });
    await engine.docker("network", "create", "--subnet=172.30.0.0/24", "side");
    const w = worker({
      network: "side",
      labels: { team: "ops" },
      cpus: 0.5,
      memory: 2 ** 29,
      env: { ATTUNE__MESSAGE_QUEUE__URL: bus },
    });
    expect(await w.start()).toMatchObject({
      name: "solo",
      address: "172.30.0.2",
      container: { health: "healthy", network: "side", runtimes: ["shell"], labels: { team: "ops" } },
    });
    expect((await engine.inspect("solo")).HostConfig).toMatchObject({ NanoCpus: 5e8, Memory: 2 ** 29 });

    const { id } = await attune.start("core.shell", { command: "until [ -e /tmp/gate ]; do sleep 0.05; done" });
    await attune.execution(id, ({ status }) => status === "running");
    const stopped = w.stop();
    await until(async () => (await attune.ok("GET workers"))[0].status === "busy");
    await engine.docker("cp", import.meta.filename, "solo:/tmp/gate");
    await stopped;
    expect([(await attune.ended(id)).status, await engine.names()]).toEqual(["completed", []]);
    await w.stop();
  });

  test("a failed start says why and leaves nothing, and never removes another container of its name", async () => {
    const { engine } = context;
    await expect(worker({}).start()).rejects.toThrow(/exited with code 1.*\n.*needs message_queue.url/);
    const lonely = { env: { ATTUNE__MESSAGE_QUEUE__URL: await startBus(engine) }, startSeconds: 1 };
    await expect(worker(lonely).start()).rejects.toThrow("was not healthy within 1 s");
    await expect(worker({ network: "nowhere" }).start()).rejects.toThrow(/network nowhere not found/);
    await expect(worker({ image: "localhost:1/absent" }).start()).rejects.toThrow(
      "does not have the image localhost:1/absent",
    );
    expect(await engine.names()).toEqual([]);
    await engine.docker("create", "--name=solo", "test-base", "true");
    const twin = worker({});
    await expect(twin.start()).rejects.toThrow("already in use");
    await twin.stop();
    expect(await engine.names()).toEqual(["solo"]);
  });
}
