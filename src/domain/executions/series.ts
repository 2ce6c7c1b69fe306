import { sql } from "drizzle-orm";
import type { Queryable } from "../../platform/db/connect.ts";
import type { Principal } from "../identity/access.ts";
import { readable } from "./queries.ts";

export const BUCKETS = 60;
/** So that the answer costs the same however busy the time was. */
const LATEST = 100_000;

export type Figures = { ended: number; failed: number; median_ms: number | null; p95_ms: number | null };

/** How executions ended over the last so many seconds. Times are from request to result, of those that a worker ran. */
export async function executionSeries(
  db: Queryable,
  caller: Principal,
  seconds: number,
): Promise<Figures & { buckets: (Figures & { start: Date })[] }> {
  const width = seconds / BUCKETS;
  const first = Math.floor(Date.now() / 1000 / width) - BUCKETS + 1;
  const rows = await db.execute<Figures & { bucket: number | null }>(sql`
    select bucket, count(*) as ended, count(*) filter (where status in ('failed', 'timeout', 'abandoned')) as failed,
           percentile_cont(0.5) within group (order by ms) as median_ms, percentile_cont(0.95) within group (order by ms) as p95_ms
    from (select status, floor(extract(epoch from finished_at)::float8 / ${width})::int8 as bucket,
                 case when worker is not null then extract(epoch from finished_at - created)::float8 * 1000 end as ms
          from executions where ${readable(caller) ?? sql`true`} order by id desc limit ${LATEST}) latest
    where bucket >= ${first} group by rollup (bucket)`);
  const figuresOf = (wanted: number | null): Figures => {
    const {
      ended = 0,
      failed = 0,
      median_ms = null,
      p95_ms = null,
    } = rows.find(({ bucket }) => bucket === wanted) ?? {};
    return { ended, failed, median_ms, p95_ms };
  };
  return {
    ...figuresOf(null),
    buckets: Array.from({ length: BUCKETS }, (_, index) => ({
      start: new Date((first + index) * width * 1000),
      ...figuresOf(first + index),
    })),
  };
}
