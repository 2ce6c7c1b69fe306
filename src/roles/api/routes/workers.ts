import * as v from "valibot";
import type { Snapshot } from "../../../domain/catalog/snapshot.ts";
import { allows, demand, type Principal } from "../../../domain/identity/access.ts";
import type { Permission } from "../../../domain/identity/grants.ts";
import { shortName } from "../../../domain/runtimes/definition.ts";
import {
  HEALTH_STATES,
  healthOf,
  isStale,
  setCordon,
  type WorkerState,
  workerStates,
} from "../../../domain/workers/overview.ts";
import { ALL_WORKERS, rollCall } from "../../../domain/workers/protocol.ts";
import { workers } from "../../../domain/workers/tables.ts";
import { notFound } from "../../../platform/errors.ts";
import { childOf, toText } from "../../../platform/json.ts";
import { keyword, shortText } from "../../../platform/shapes.ts";
import { listReply, pageFields } from "../paging.ts";
import { type Api, FlagText, type Route, route } from "../route.ts";
import { flag, integer, listOf, nullable, object, paged, rowShape, single, text, without } from "../shapes.ts";

const HIDDEN = [
  "incarnation",
  "previous_incarnation",
  "sequence",
  "unreported_loss",
  "runtimes",
  "lease_seconds",
  "counts",
] as const;
const LOAD = ["requested", "scheduling", "scheduled", "running", "canceling"];

const shape = rowShape("Worker", workers, HIDDEN, {
  port: nullable(integer),
  heartbeat_age_seconds: integer,
  heartbeat_stale: flag,
  health_state: text,
  supported_runtimes: listOf(object({ ref: text, name: text, versions: listOf(text) })),
  missing_runtimes: listOf(object({ ref: text, name: text, reason: text, install_hint: nullable(text) })),
  load: object(
    Object.fromEntries([...LOAD, "total_active", "max_concurrent_executions"].map((name) => [name, integer])),
  ),
});

function view(worker: WorkerState, { runtimes }: Snapshot): object {
  const { counts, max_concurrent_executions } = worker;
  const hintOf = (ref: string): string | null => {
    const installation = runtimes.get(ref)?.installation ?? null;
    return toText(childOf(installation, "hint") ?? installation) || null;
  };
  const total_active = Object.values(counts).reduce((total, count) => total + count, 0);
  return {
    ...without(worker, HIDDEN),
    port: null,
    heartbeat_age_seconds: Math.floor(worker.heartbeat_age_seconds),
    heartbeat_stale: isStale(worker),
    health_state: healthOf(worker),
    supported_runtimes: worker.runtimes
      .filter(({ available }) => available)
      .map(({ ref, versions }) => ({ ref, name: shortName(ref), versions })),
    missing_runtimes: worker.runtimes
      .filter(({ available }) => !available)
      .map(({ ref, reason = "" }) => ({ ref, name: shortName(ref), reason, install_hint: hintOf(ref) })),
    load: {
      ...Object.fromEntries(LOAD.map((status) => [status, counts[status] ?? 0])),
      total_active,
      max_concurrent_executions,
    },
  };
}

export function workerRoutes({ db, catalog, link }: Api): Route[] {
  async function show(caller: Principal, permission: Permission, id: number): Promise<object> {
    const worker = (await workerStates(db)).find((each) => each.id === id);
    if (!worker) throw notFound("Worker", id);
    demand(caller, permission, { id, ref: worker.name });
    return view(worker, await catalog.current());
  }

  async function cordon(caller: Principal, id: number, cordoned: boolean, reason: string | null): Promise<object> {
    await show(caller, "workers:manage", id);
    await setCordon(db, id, cordoned, reason);
    // Its executor learns of it from the next heartbeat.
    link.notify(ALL_WORKERS, rollCall, {});
    return { data: await show(caller, "workers:manage", id) };
  }

  return [
    route("GET workers", "workers:read", {
      summary: "List workers, with their runtimes and load",
      query: v.object({
        ...pageFields,
        role: v.optional(keyword(["action", "sensor"])),
        status: v.optional(keyword(["active", "inactive", "busy", "error"])),
        cordoned: v.optional(FlagText),
        health_state: v.optional(keyword([...HEALTH_STATES, "inactive", "error"])),
      }),
      reply: paged(shape),
      handle: async ({ caller, query }) => {
        const snapshot = await catalog.current();
        const wanted = (worker: WorkerState): boolean =>
          [
            [query.role, worker.worker_role],
            [query.status, worker.status],
            [query.cordoned, worker.cordoned],
            [query.health_state, healthOf(worker)],
          ].every(([asked, actual]) => (asked ?? actual) === actual);
        const rows = (await workerStates(db)).filter(
          (worker) => wanted(worker) && allows(caller, "workers:read", { id: worker.id, ref: worker.name }),
        );
        return listReply(query, rows, (worker) => view(worker, snapshot));
      },
    }),
    route("GET workers/{id}", "workers:read", {
      summary: "Show a worker; this reply has no data wrapper",
      reply: shape,
      handle: ({ caller, id }) => show(caller, "workers:read", id()),
    }),
    route("POST workers/{id}/cordon", "workers:manage", {
      summary: "Give a worker no new work",
      body: v.object({ reason: v.nullish(shortText(1000, 0), null) }),
      reply: single(shape),
      handle: ({ caller, id, body }) => cordon(caller, id(), true, body.reason),
    }),
    route("POST workers/{id}/uncordon", "workers:manage", {
      summary: "Give a worker work again",
      reply: single(shape),
      handle: ({ caller, id }) => cordon(caller, id(), false, null),
    }),
  ];
}
