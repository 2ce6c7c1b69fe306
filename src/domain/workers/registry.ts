import { and, eq, ne, or, sql } from "drizzle-orm";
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
): Promise<Worker | undefined> {
  const lease_seconds = heartbeat_interval * HEARTBEATS_PER_LEASE;
  const fields = {
    ...profile,
    worker_role,
    status: STATUS_OF[state],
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
      setWhere: first ? undefined : or(eq(workers.incarnation, profile.incarnation), eq(workers.status, "inactive")),
    })
    .returning();
  return worker;
}

/** `listeningSeconds` is how long the caller has been able to hear heartbeats: silence before that proves nothing. */
export function expireWorkers(db: Queryable, listeningSeconds: number): Promise<Worker[]> {
  const silent = sql`lease_seconds < least(${listeningSeconds}::float8, extract(epoch from now() - last_heartbeat))`;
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
    .where(and(eq(workers.worker_role, role), ne(workers.status, "inactive")));
}
