import { and, eq, inArray, ne, or, sql } from "drizzle-orm";
import { versionConflict } from "../../platform/bus/envelope.ts";
import type { Queryable } from "../../platform/db/connect.ts";
import { HEARTBEATS_PER_LEASE, type Heartbeat } from "./protocol.ts";
import { workers } from "./tables.ts";

export type Worker = typeof workers.$inferSelect;

const STATUS_OF = { active: "active", draining: "busy", stopped: "inactive" } as const;

/** Registers the worker or renews its lease. Returns nothing while a newer process has its name. */
export async function recordHeartbeat(
  db: Queryable,
  { worker: { heartbeat_interval, ...profile }, state, first }: Pick<Heartbeat, "worker" | "state" | "first">,
  worker_role: Worker["worker_role"],
  wire_version: string,
): Promise<Worker | undefined> {
  const incompatible_reason = versionConflict(wire_version) ?? null;
  const lease_seconds = heartbeat_interval * HEARTBEATS_PER_LEASE;
  const fields = {
    ...profile,
    worker_role,
    wire_version,
    incompatible_reason,
    status: incompatible_reason ? ("error" as const) : STATUS_OF[state],
    lease_seconds,
    last_heartbeat: sql`now()`,
    updated: sql`now()`,
  };
  const [worker] = await db
    .insert(workers)
    // An upsert draws an id even when it updates, which would leave a gap for every heartbeat.
    .values({
      ...fields,
      id: sql`coalesce((select id from workers where name = ${profile.name}), nextval('workers_id_seq'))`,
    })
    .onConflictDoUpdate({
      target: workers.name,
      set: fields,
      setWhere: first
        ? undefined
        : or(eq(workers.incarnation, profile.incarnation), inArray(workers.status, ["inactive", "error"])),
    })
    .returning();
  return worker;
}

/** Lists a worker whose messages cannot be read, from their envelope alone. It does not push a working one out of its name. */
export async function recordIncompatible(
  db: Queryable,
  { name, incarnation }: { name: string; incarnation: string },
  wireVersion: string,
): Promise<void> {
  const worker = {
    name,
    incarnation,
    worker_type: "remote",
    host: "",
    worker_version: "",
    max_concurrent_executions: 0,
    heartbeat_interval: 5,
    labels: {},
    runtimes: [],
  };
  await recordHeartbeat(db, { worker, state: "active", first: false }, "action", wireVersion);
}

/**
 * `listeningSeconds` is how long the caller had been able to hear heartbeats at `asOf`, by the database's clock. Silence
 * before that proves nothing, and neither does silence since, should the caller have been held up.
 */
export function expireWorkers(db: Queryable, listeningSeconds: number, asOf: string): Promise<Worker[]> {
  const silent = sql`lease_seconds < least(${listeningSeconds}::float8, extract(epoch from ${asOf}::timestamptz - last_heartbeat))`;
  return db
    .update(workers)
    .set({ status: "inactive", updated: sql`now()` })
    .where(and(ne(workers.status, "inactive"), silent))
    .returning();
}

export function liveWorkers(db: Queryable, role: Worker["worker_role"]): Promise<Worker[]> {
  return db
    .select()
    .from(workers)
    .where(and(eq(workers.worker_role, role), ne(workers.status, "inactive"), ne(workers.status, "error")));
}
