import { sql } from "drizzle-orm";
import type { Queryable } from "../../platform/db/connect.ts";

export interface QueueState {
  waiting: number;
  running: number;
  /** Of those waiting, the ones that no worker can take. */
  unplaceable: number;
  oldest_waiting_seconds: number;
}

export async function queueState(db: Queryable): Promise<QueueState> {
  const [row] = await db.execute<Record<keyof QueueState, number>>(sql`
    select count(*) filter (where incarnation is null) as waiting, count(*) filter (where incarnation <> 'engine') as running,
           count(unplaceable_since) as unplaceable,
           greatest(0, extract(epoch from now() - min(not_before) filter (where incarnation is null)))::float8 as oldest_waiting_seconds
    from execution_queue`);
  return row ?? { waiting: 0, running: 0, unplaceable: 0, oldest_waiting_seconds: 0 };
}

/** So that the answer costs the same however busy the hour was. */
const RECENT_LIMIT = 100_000;

/** How the last hour's executions ended, by status. */
export async function recentOutcomes(db: Queryable): Promise<Record<string, number>> {
  const rows = await db.execute<{ status: string; count: number }>(sql`
    select status, count(*) from (select status, finished_at from executions order by id desc limit ${RECENT_LIMIT}) latest
    where finished_at > now() - interval '1 hour' group by status`);
  return Object.fromEntries(rows.map(({ status, count }) => [status, count]));
}

export function countBy<T>(
  items: Iterable<T>,
  keyOf: (item: T) => string,
  keys: readonly string[],
): Record<string, number> {
  const counts = Object.fromEntries(keys.map((key) => [key, 0]));
  for (const item of items) counts[keyOf(item)] = (counts[keyOf(item)] ?? 0) + 1;
  return counts;
}
