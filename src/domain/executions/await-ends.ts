import { inArray } from "drizzle-orm";
import type { Link } from "../../platform/bus/link.ts";
import type { Queryable } from "../../platform/db/connect.ts";
import { deferred, settlesWithin } from "../../platform/timing.ts";
import { executionNews, NEWS_ADDRESS } from "./news.ts";
import { isFinal } from "./plan.ts";
import { executionQueue } from "./tables.ts";

/** In case the news is lost. */
const POLL_MS = 1000;

/** Resolves when the executions have all ended, the time is up, or the signal aborts. */
export async function awaitEnds(
  db: Queryable,
  link: Link,
  ids: number[],
  ms: number,
  signal: AbortSignal,
): Promise<void> {
  const deadline = performance.now() + ms;
  const awaited = new Set(ids);
  let heard = deferred();
  const unsubscribe = link.serve(NEWS_ADDRESS, executionNews, (news) => {
    for (const { id, status } of news) if (isFinal(status) && awaited.delete(id)) heard.resolve();
  });
  try {
    while (
      awaited.size > 0 &&
      !signal.aborted &&
      performance.now() < deadline &&
      (await db.$count(executionQueue, inArray(executionQueue.execution, ids))) > 0
    ) {
      await settlesWithin(heard.promise, Math.min(POLL_MS, deadline - performance.now()), signal);
      heard = deferred();
    }
  } finally {
    unsubscribe();
  }
}
