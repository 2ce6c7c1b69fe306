import { afterEach, beforeEach } from "vitest";
import { stringify } from "yaml";
import { startAttune } from "../attune.ts";
import { cleanUp, cleanUpMark, writeFiles } from "../scratch.ts";
import { startNats } from "../services.ts";
import { GATEWAY } from "./engine.ts";

/** Within a suite, each test's servers, containers and networks end with it. */
export function isolateTests(context) {
  let mark;
  beforeEach(() => {
    mark = cleanUpMark();
  });
  afterEach(async () => {
    await cleanUp(mark);
    await context.engine.clear();
  });
}

/** NATS at an address that both containers and the namespace's processes reach. */
export async function startBus(engine) {
  return (await startNats(["-a", "0.0.0.0"], engine.within)).url.replace("127.0.0.1", GATEWAY);
}

/** A server in the engine's namespace. `config` becomes its file. */
export async function serveBeside(engine, { config = {}, env, ...options } = {}) {
  const file = `${writeFiles({ "config.yaml": stringify(config) })}/config.yaml`;
  return startAttune({
    port: await engine.port(),
    within: engine.within,
    env: { DOCKER_HOST: engine.host, ATTUNE_CONFIG: file, ...env },
    ...options,
  });
}

/** The arguments of `docker run` or `docker service create` for a worker on that bus. */
export function workerArguments(bus, ...more) {
  return [
    "--detach",
    `--env=ATTUNE__MESSAGE_QUEUE__URL=${bus}`,
    "--health-interval=300ms",
    ...more,
    "attune-worker-base",
  ];
}
