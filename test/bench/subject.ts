import assert from "node:assert";
import { join } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import postgres from "postgres";
import { ROOT, startAttune } from "../support/attune.ts";
import { onCleanUp } from "../support/scratch.ts";
import { connectEmbedded, startInfrastructure } from "../support/services.ts";
import { openClient, send } from "./load.ts";

export const PACK = join(ROOT, "test/bench/pack");
export const GREETING = "Hello, world";

/** Attune under load. Whatever it is sent is afterwards looked for in its database. */
class Subject {
  static async of(server, sql) {
    onCleanUp(() => sql.end());
    await server.ok("POST packs/register", { path: PACK });
    return Object.assign(new Subject(), { server, sql });
  }

  /** The URL of a new webhook, with one rule that runs the action, and these files in its pack. */
  async hook(action_ref, rule = {}, files = {}) {
    const pack = await this.server.pack({
      "triggers/hook.yaml": { ref: "hook", webhook_enabled: true, webhook_config: rule.webhook_config },
      "rules/run.yaml": {
        ref: "run",
        trigger_ref: "hook",
        action_ref,
        conditions: rule.conditions,
        action_params:
          action_ref === "core.noop"
            ? { message: "Hello, {{ event.payload.name }}" }
            : { name: "{{ event.payload.name }}" },
      },
      ...files,
    });
    return `${this.server.url}/api/v1/webhooks/${(await this.server.ok(`GET triggers/${pack}.hook`)).webhook_key}`;
  }

  async newest() {
    return Number((await this.sql`select coalesce(max(id), 0) as id from executions`)[0].id);
  }

  /** Waits until nothing is queued. It asks about the newest execution first, which costs the server least. */
  async drained() {
    const busy = async () =>
      (await this.sql`select finished_at from executions order by id desc limit 1`)[0]?.finished_at === null ||
      (await this.sql`select from execution_queue limit 1`).length > 0;
    while (await busy()) await pause(20);
  }

  async expectStored(after, count) {
    const [{ all, good }] = await this.sql`
      select count(*)::int as all, count(*) filter (where status = 'completed' and result->>'stdout' like ${`%${GREETING}%`})::int as good
      from executions where id > ${after}`;
    assert.deepEqual({ all, good }, { all: count, good: count }, `${good} of ${count} results are stored`);
  }

  /** A contender for `rates`: its turn ends when the last result is stored. */
  async runner(action, rule, files) {
    const url = await this.hook(action, rule, files);
    return async (count) => {
      const before = await this.newest();
      await send(url, count, "The event was stored");
      await this.drained();
      return () => this.expectStored(before, count);
    };
  }

  /** Posts one event and waits for the answer, which is its result as read back from the database. */
  async caller(action) {
    const url = await this.hook(action, { webhook_config: { allow_wait: true } });
    const { post, close } = openClient(`${url}?wait=30`, `"stdout":"${GREETING}`);
    onCleanUp(close);
    return post;
  }
}

/** `attune serve --roles=all`, with default settings. */
export async function startSubject(options) {
  const server = await startAttune(options);
  return Subject.of(server, connectEmbedded(server.dataDir));
}

/** A process for each role, on the system's PostgreSQL and NATS. */
export async function startSplitSubject() {
  const { settings, bus, database, nats } = await startInfrastructure();
  const api = await startAttune({ roles: "api", settings });
  const executor = await startAttune({ roles: "executor", settings });
  const worker = await startAttune({ roles: "worker", settings: bus });
  await startAttune({ roles: "sensor", settings });
  const pids = { api: api.process.pid, executor: executor.process.pid, worker: worker.process.pid };
  const subject = await Subject.of(api, postgres(database.url, { max: 1 }));
  return Object.assign(subject, { pids: { ...pids, NATS: nats.pid(), PostgreSQL: database.pid() } });
}
