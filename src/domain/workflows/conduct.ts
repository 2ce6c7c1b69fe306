import type { Link } from "../../platform/bus/link.ts";
import { codeOf } from "../../platform/errors.ts";
import type { Engine } from "../engine.ts";
import { announceExecutions, wakeExecutors } from "../executions/news.ts";
import { ENGINE, type FinalStatus } from "../executions/plan.ts";
import { closeAsk, openAsk } from "../inquiries/ask.ts";
import { announceInquiries } from "../inquiries/news.ts";
import { cancel, workerAddress } from "../workers/protocol.ts";
import { type HeldRow, Ledger } from "./ledger.ts";
import { WorkflowRun } from "./run.ts";

const DEADLOCK = "40P01";
const TRIES = 3;

/** Lets each workflow hear how its children ended, which may end it too, and so on up. */
async function passOnEndings(ledger: Ledger): Promise<void> {
  while (ledger.unheard.length > 0) {
    const ends = ledger.unheard.splice(0);
    for (const row of await ledger.hold([...new Set(ends.flatMap(({ parent }) => parent ?? []))])) {
      const run = await WorkflowRun.load(ledger, row);
      for (const { parent, workflow_task, status, reason } of ends) {
        if (parent === row.id && workflow_task)
          run.noteEnd({ ...workflow_task, status: status as FinalStatus, reason });
      }
      await run.advance(false);
    }
  }
}

/**
 * Runs `work` on these executions, and then all that follows for their workflows, in one transaction. A workflow and
 * everything inside it share one lock, so any process can do this and none keeps anything in memory.
 */
export async function conduct<T>(
  { db, catalog, vault, config }: Engine,
  link: Link,
  ids: number[],
  work: (ledger: Ledger) => Promise<T>,
): Promise<T> {
  const snapshot = await catalog.current();
  const transact = (): Promise<{ ledger: Ledger; outcome: T }> =>
    db.$client.begin(async (sql) => {
      // A process that freezes here would otherwise hold the workflow up for as long as it does.
      await sql`set local idle_in_transaction_session_timeout = '10s'`;
      const [clock] = await sql<{ now: number }[]>`
        with locked as materialized (
          select pg_advisory_xact_lock(hashtext('attune workflow'), (root % 2147483647)::int) from (
            select distinct coalesce(root, execution) as root from execution_queue where execution = any(${ids}::int8[]) order by 1) roots)
        select (select count(*) from locked), (extract(epoch from clock_timestamp()) * 1000)::int8 as now`;
      const ledger = new Ledger(sql, { snapshot, vault, config }, clock?.now ?? 0);
      const outcome = await work(ledger);
      await passOnEndings(ledger);
      return { ledger, outcome };
    });
  for (let tries = 1; ; tries++) {
    try {
      const { ledger, outcome } = await transact();
      announceExecutions(link, ledger.news);
      announceInquiries(link, ledger.inquiryNews);
      if (ledger.news.length > 0 || ledger.engineHasWork) wakeExecutors(link, ledger.engineHasWork);
      // Should this message be lost, the answer to the worker's next heartbeat says the same.
      for (const { id, attempt, worker, incarnation } of ledger.interrupted)
        link.notify(workerAddress(worker ?? "", incarnation ?? ""), cancel, { execution: id, attempt });
      return outcome;
    } catch (error) {
      if (codeOf(error) !== DEADLOCK || tries === TRIES) throw error;
    }
  }
}

/** Ends a workflow as `status` once its children have ended. Those that only wait are always cancelled. */
async function stopWorkflow(
  ledger: Ledger,
  row: HeldRow,
  status: FinalStatus,
  reason: string,
  force: boolean,
): Promise<void> {
  const { sql } = ledger;
  const run = await WorkflowRun.load(ledger, row);
  const interrupt = force || run.graph.definition.cancellation_policy === "cancel_running";
  if (run.state.stopping?.status !== "cancelled") run.state.stopping = { status, reason };
  run.state.timed_out ||= status === "timeout";
  const children = await sql<{ id: number }[]>`
    update execution_queue q set retry_delays = '{}' from executions e
    where e.parent = ${row.id} and e.workflow_task is not null and q.execution = e.id returning e.id`;
  await run.advance(true);
  const cause = status === "timeout" ? `Cancelled since its workflow, execution ${row.id}, timed out` : reason;
  const held = await ledger.hold(children.map(({ id }) => id));
  const cancelled = { status: "cancelled", reason: cause, result: { succeeded: false, error: cause } } as const;
  await ledger.end(
    held
      .filter(({ incarnation }) => incarnation === null)
      .map(({ id, attempt }) => ({ execution: id, attempt, incarnation: null, ...cancelled })),
  );
  for (const child of held)
    if (child.engine || (child.incarnation && interrupt)) await cancelHeld(ledger, child, cause, interrupt);
}

/** With `force`, a workflow's running tasks are ended whatever its policy says. */
export async function cancelHeld(ledger: Ledger, row: HeldRow, reason: string, force: boolean): Promise<void> {
  const outcome = { status: "cancelled", reason, result: { succeeded: false, error: reason } } as const;
  await ledger.sql`update execution_queue set cancel_requested = true where execution = ${row.id}`;
  if (row.status !== "canceling")
    await ledger.sql`update executions set status_reason = ${reason} where id = ${row.id}`;
  if (row.incarnation === null || (row.incarnation === ENGINE && row.status === "requested"))
    return ledger.endOwn(row, outcome);
  if (row.engine === "ask") return closeAsk(ledger, row, "cancelled", outcome);
  if (row.status !== "canceling") await ledger.setStatus(row.id, "canceling", reason);
  if (row.engine) await stopWorkflow(ledger, row, "cancelled", reason, force);
  else ledger.interrupted.push(row);
}

/** Starts a workflow or a question, or attends to one whose delay or time limit is up. */
export async function attendTo(ledger: Ledger, row: HeldRow): Promise<void> {
  if (row.status === "requested" && row.cancel_requested)
    return cancelHeld(ledger, row, row.status_reason ?? "Cancelled", false);
  const reason = `Timed out after ${row.timeout_seconds} s`;
  if (row.engine === "ask") {
    if (row.status === "requested") return openAsk(ledger, row);
    const unanswered = "Nobody answered in time";
    return closeAsk(ledger, row, "timeout", {
      status: "timeout",
      reason: unanswered,
      result: { succeeded: false, error: unanswered },
    });
  }
  if (row.status === "requested") {
    await ledger.setStatus(row.id, "running", null);
    return (await WorkflowRun.begin(ledger, row)).advance(true);
  }
  const run = await WorkflowRun.load(ledger, row);
  const overdue = ledger.now + 1 >= run.state.started + row.timeout_seconds * 1000 && !run.state.timed_out;
  return overdue ? stopWorkflow(ledger, row, "timeout", reason, true) : run.advance(true);
}
