// The durable peer: hono answers once the job is committed, and graphile-worker runs it in the same process.
import { serve } from "@hono/node-server";
import { Logger, run } from "graphile-worker";
import { Hono } from "hono";
import pg from "pg";

const [host, port] = process.argv.slice(2);
const runner = await run({
  pgPool: new pg.Pool({ host, user: "attune", database: "postgres", max: 10 }),
  concurrency: 10,
  // By default it logs a line for each job, which Attune does not.
  logger: new Logger(() => () => {}),
  noHandleSignals: true,
  taskList: { noop: () => {} },
});
const app = new Hono().post("/noop", async (context) => {
  await runner.addJob("noop", await context.req.json());
  return context.text("queued");
});
serve({ fetch: app.fetch, hostname: "127.0.0.1", port: Number(port) });
