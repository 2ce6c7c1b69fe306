import { gt, inArray, or, sql } from "drizzle-orm";
import type { Queryable } from "../../platform/db/connect.ts";
import type { WorkerContainer } from "../../platform/docker/worker-container.ts";
import { workerContainers } from "./tables.ts";

// Executors write what their engines show, so that an api process needs no access to Docker.

export const CONTAINERS_REFRESH_MS = 10_000;
const stale = sql`now() - make_interval(secs => ${(3 * CONTAINERS_REFRESH_MS) / 1000})`;

export async function recordContainers(db: Queryable, running: WorkerContainer[], dropped: string[]): Promise<void> {
  await db
    .delete(workerContainers)
    .where(or(inArray(workerContainers.id, dropped), gt(stale, workerContainers.seen_at)));
  if (running.length === 0) return;
  await db
    .insert(workerContainers)
    // In one order, so that two executors on one engine cannot deadlock.
    .values(running.map((facts) => ({ id: facts.id, facts })).sort((a, b) => (a.id < b.id ? -1 : 1)))
    .onConflictDoUpdate({ target: workerContainers.id, set: { facts: sql`excluded.facts`, seen_at: sql`now()` } });
}

export async function knownContainers(db: Queryable): Promise<WorkerContainer[]> {
  const rows = await db.select().from(workerContainers).where(gt(workerContainers.seen_at, stale));
  return rows.map(({ facts }) => facts).sort((a, b) => (a.name < b.name ? -1 : 1));
}

export function runsIn({ container_id }: { container_id?: string | null }, { id }: { id: string }): boolean {
  return Boolean(container_id && container_id.length >= 12 && id.startsWith(container_id));
}
