import { eq, sql } from "drizzle-orm";
import type { Link } from "../../platform/bus/link.ts";
import type { Database } from "../../platform/db/connect.ts";
import { UserError } from "../../platform/errors.ts";
import { executionGates } from "../policies/tables.ts";
import { cancel, workerAddress } from "../workers/protocol.ts";
import { workers } from "../workers/tables.ts";
import { announceExecutions, type ExecutionNews, wakeExecutors } from "./news.ts";
import type { NewExecution } from "./prepare.ts";
import { executionQueue, executions, HELD_BACK } from "./tables.ts";

// What people and scripts ask for directly: to run an action, and to stop a run.

type Stored = typeof executions.$inferSelect;

function newsOfRow(row: Stored, old_status?: string): ExecutionNews {
  const { id, action, action_ref, status, enforcement, rule_ref, trigger_ref, parent, executor } = row;
  const times = {
    started_at: row.started_at?.toISOString() ?? null,
    created: row.created.toISOString(),
    updated: row.updated.toISOString(),
  };
  return {
    id,
    action_id: action,
    action_ref,
    status,
    old_status,
    enforcement,
    rule_ref,
    trigger_ref,
    parent,
    executor,
    ...times,
  };
}

export async function requestExecution(
  db: Database,
  link: Link,
  {
    lane,
    plan,
    retry_delays,
    gates,
    ...fields
  }: NewExecution & Pick<Stored, "parent" | "original_execution" | "depth">,
): Promise<Stored> {
  const stored = await db.transaction(async (tx) => {
    const [row] = (await tx.insert(executions).values(fields).returning()) as [Stored];
    await tx.insert(executionQueue).values({
      execution: row.id,
      lane,
      plan,
      retry_delays,
      not_before: gates.length > 0 ? new Date(HELD_BACK) : undefined,
    });
    if (gates.length > 0) await tx.insert(executionGates).values(gates.map((gate) => ({ execution: row.id, gate })));
    return row;
  });
  wakeExecutors(link);
  announceExecutions(link, [newsOfRow(stored)]);
  return stored;
}

/** A waiting execution is cancelled at once. One that a worker holds is `canceling` until the worker has ended it. */
export async function cancelExecution(db: Database, link: Link, id: number, by: string): Promise<Stored> {
  const { before, after, queued } = await db.transaction(async (tx) => {
    const [queued] = await tx.select().from(executionQueue).where(eq(executionQueue.execution, id)).for("update");
    const [before] = await tx
      .select({ status: executions.status, worker: workers.name })
      .from(executions)
      .leftJoin(workers, eq(workers.id, executions.worker))
      .where(eq(executions.id, id));
    if (!queued || !before) throw new UserError("CONFLICT", `Execution ${id} has already ended as ${before?.status}`);
    const status_reason = `Cancelled by ${by}`;
    if (queued.incarnation)
      await tx.update(executionQueue).set({ cancel_requested: true }).where(eq(executionQueue.execution, id));
    else await tx.delete(executionQueue).where(eq(executionQueue.execution, id));
    const change = queued.incarnation
      ? { status: "canceling" as const }
      : { status: "cancelled" as const, finished_at: sql`now()`, result: { succeeded: false, error: status_reason } };
    const [after] = (await tx
      .update(executions)
      .set({ ...change, status_reason, updated: sql`now()` })
      .where(eq(executions.id, id))
      .returning()) as [Stored];
    return { before, after, queued };
  });
  // Should this message be lost, the answer to the worker's next heartbeat says the same.
  if (queued.incarnation && before.worker) {
    link.notify(workerAddress(before.worker, queued.incarnation), cancel, { execution: id, attempt: queued.attempt });
  }
  // Its slot under a policy may be free now.
  if (!queued.incarnation) wakeExecutors(link);
  announceExecutions(link, [newsOfRow(after, before.status)]);
  return after;
}
