import type { Link } from "../../platform/bus/link.ts";
import type { Database } from "../../platform/db/connect.ts";
import { UserError } from "../../platform/errors.ts";
import type { Engine } from "../engine.ts";
import { executionGates } from "../policies/tables.ts";
import { cancelHeld, conduct } from "../workflows/conduct.ts";
import { announceExecutions, type ExecutionNews, wakeExecutors } from "./news.ts";
import { ENGINE, type Status } from "./plan.ts";
import type { NewExecution } from "./prepare.ts";
import { getExecution } from "./queries.ts";
import { executionQueue, executions, HELD_BACK } from "./tables.ts";

// What people and scripts ask for directly: to run an action, and to stop a run.

type Stored = typeof executions.$inferSelect;

function newsOfRow(row: Stored): ExecutionNews {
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
      incarnation: plan.engine && ENGINE,
      not_before: gates.length > 0 ? new Date(HELD_BACK) : undefined,
    });
    if (gates.length > 0) await tx.insert(executionGates).values(gates.map((gate) => ({ execution: row.id, gate })));
    return row;
  });
  wakeExecutors(link, plan.engine !== undefined);
  announceExecutions(link, [newsOfRow(stored)]);
  return stored;
}

/**
 * A waiting execution is cancelled at once. One that a worker holds is `canceling` until the worker has ended it, and a
 * workflow until its tasks have ended. Cancelling a workflow a second time ends those too, whatever its policy.
 */
export async function cancelExecution(engine: Engine, link: Link, id: number, by: string): Promise<{ status: Status }> {
  const found = await conduct(engine, link, [id], async (ledger) => {
    const [row] = await ledger.hold([id]);
    if (row) await cancelHeld(ledger, row, `Cancelled by ${by}`, row.status === "canceling");
    return row && ledger;
  });
  if (!found)
    throw new UserError(
      "CONFLICT",
      `Execution ${id} has already ended as ${(await getExecution(engine.db, id)).status}`,
    );
  return { status: found.news.findLast((each) => each.id === id)?.status ?? "canceling" };
}
