import { eq, sql } from "drizzle-orm";
import type { Queryable } from "../../platform/db/connect.ts";
import type { Worker } from "./registry.ts";
import { workers } from "./tables.ts";

export interface WorkerState extends Worker {
  heartbeat_age_seconds: number;
  /** How many of its executions are in each status. */
  counts: Record<string, number>;
}

export async function workerStates(db: Queryable): Promise<WorkerState[]> {
  const rows = await db
    .select({ worker: workers, age: sql<number>`extract(epoch from now() - last_heartbeat)::float8` })
    .from(workers)
    .orderBy(workers.name);
  const loads = await db.execute<{ incarnation: string; status: string; count: number }>(sql`
    select q.incarnation, e.status, count(*) from execution_queue q join executions e on e.id = q.execution
    where q.incarnation <> 'engine' group by 1, 2`);
  return rows.map(({ worker, age }) => ({
    ...worker,
    heartbeat_age_seconds: Math.max(0, age),
    counts: Object.fromEntries(
      loads.filter(({ incarnation }) => incarnation === worker.incarnation).map(({ status, count }) => [status, count]),
    ),
  }));
}

/** A cordoned worker finishes what it has and gets nothing new, also after it restarts. */
export async function setCordon(db: Queryable, id: number, cordoned: boolean, reason: string | null): Promise<void> {
  await db.update(workers).set({ cordoned, cordon_reason: reason, updated: sql`now()` }).where(eq(workers.id, id));
}

export const HEALTH_STATES = ["active", "busy", "cordoned", "incompatible", "offline"] as const;

export function isStale({ heartbeat_age_seconds, lease_seconds }: WorkerState): boolean {
  return heartbeat_age_seconds > lease_seconds;
}

export function healthOf(worker: WorkerState): (typeof HEALTH_STATES)[number] {
  if (worker.status === "inactive" || isStale(worker)) return "offline";
  if (worker.status === "error") return "incompatible";
  return worker.cordoned ? "cordoned" : worker.status;
}

export function runningOn({ counts }: WorkerState): number {
  return Object.values(counts).reduce((total, count) => total + count, 0);
}
