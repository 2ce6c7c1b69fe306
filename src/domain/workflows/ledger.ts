import type { TransactionSql } from "postgres";
import type { Config } from "../../platform/config/settings.ts";
import { type JsonObject, parseJson } from "../../platform/json.ts";
import type { Snapshot } from "../catalog/snapshot.ts";
import { type ExecutionNews, NEWS_SQL, newsOf } from "../executions/news.ts";
import { ENGINE, type FinalStatus, isFinal, type Plan, type Status } from "../executions/plan.ts";
import { type Ending, endAttempts } from "../executions/settle.ts";
import type { InquiryNews } from "../inquiries/news.ts";
import type { Vault } from "../secrets/vault.ts";
import type { Caller } from "./prepare-child.ts";

/** An execution that has not ended, with its place in the queue. */
export interface HeldRow extends Caller {
  root: number;
  pack_ref: string;
  status: Status;
  status_reason: string | null;
  attempt: number;
  incarnation: string | null;
  worker: string | null;
  cancel_requested: boolean;
  due: boolean;
  timeout_seconds: number;
  engine: Plan["engine"] | null;
  resume_from: number | null;
}

/** One transaction's writes to the executions of workflows, and what must be told once it has committed. */
export class Ledger {
  readonly sql: TransactionSql;
  readonly snapshot: Snapshot;
  readonly vault: Vault;
  readonly config: Config;
  /** By the database's clock. */
  readonly now: number;
  readonly news: ExecutionNews[] = [];
  readonly inquiryNews: InquiryNews[] = [];
  /** Attempts that their workers must be told to end. */
  readonly interrupted: HeldRow[] = [];
  /** Children whose workflows have yet to hear of their end. */
  readonly unheard: (ExecutionNews & { reason: string })[] = [];
  engineHasWork = false;

  constructor(sql: TransactionSql, parts: { snapshot: Snapshot; vault: Vault; config: Config }, now: number) {
    [this.sql, this.snapshot, this.vault, this.config, this.now] = [
      sql,
      parts.snapshot,
      parts.vault,
      parts.config,
      now,
    ];
  }

  /** Locks those of the executions that have not ended. */
  async hold(ids: number[]): Promise<HeldRow[]> {
    await this.sql`select from execution_queue where execution = any(${ids}::int8[]) order by execution for update`;
    const rows = await this.sql<(Omit<HeldRow, "permission_set_refs"> & { permission_set_refs: string })[]>`
      select e.id, coalesce(q.root, e.id) as root, e.action_ref, split_part(e.action_ref, '.', 1) as pack_ref, e.status, e.status_reason,
             e.executor, e.permission_set_refs, e.timeout_seconds, q.attempt, q.incarnation, q.cancel_requested, w.name as worker,
             q.not_before <= to_timestamp(${this.now + 1}::float8 / 1000) as due, coalesce((e.workflow_task->>'nesting')::int, 0) as nesting,
             case when q.incarnation = ${ENGINE} then split_part(q.lane, ':', 2) end as engine,
             case when q.incarnation = ${ENGINE} then nullif(split_part(q.lane, ':', 3), '')::int8 end as resume_from
      from execution_queue q join executions e on e.id = q.execution left join workers w on w.id = e.worker
      where q.execution = any(${ids}::int8[]) order by e.id`;
    return rows.map((row) => ({ ...row, permission_set_refs: JSON.parse(row.permission_set_refs) }));
  }

  async planOf(id: number): Promise<Plan> {
    const [row] = await this.sql<{ plan: string }[]>`select plan from execution_queue where execution = ${id}`;
    return parseJson(row?.plan ?? "{}") as object as Plan;
  }

  /** Returns the news of those that did end, or now wait for a retry. */
  async end(endings: Ending[]): Promise<ExecutionNews[]> {
    const news = await endAttempts(this.sql, endings, true);
    const byId = new Map(endings.map((ending) => [ending.execution, ending]));
    for (const each of news.filter(({ status, workflow_task }) => workflow_task && isFinal(status))) {
      const ending = byId.get(each.id);
      this.unheard.push({ ...each, reason: String(ending?.reason ?? ending?.result.error ?? each.status) });
    }
    this.news.push(...news);
    this.engineHasWork ||= news.some(
      ({ id, status }) => status === "requested" && byId.get(id)?.incarnation === ENGINE,
    );
    return news;
  }

  async endOwn(
    { id, attempt, incarnation }: HeldRow,
    outcome: { status: FinalStatus; reason: string | null; result: JsonObject },
  ): Promise<void> {
    await this.sql`delete from workflow_items where workflow = ${id}`;
    await this.end([{ execution: id, attempt, incarnation, ...outcome }]);
  }

  created(news: ExecutionNews[], forEngine: boolean): void {
    for (const each of news) this.news.push(each);
    this.engineHasWork ||= forEngine;
  }

  async setStatus(id: number, status: "running" | "canceling", reason: string | null): Promise<void> {
    const rows = await this.sql<{ news: string }[]>`
      update executions set status = ${status}, status_reason = ${reason}, updated = now(),
        started_at = case when ${status} = 'running' then coalesce(executions.started_at, now()) else executions.started_at end
      where executions.id = ${id}
      returning ${this.sql.unsafe(NEWS_SQL)} as news`;
    this.news.push(...newsOf(rows));
  }

  /** When an executor is to look at it again, unless something else happens first. */
  async wakeAt(id: number, time: number): Promise<void> {
    await this
      .sql`update execution_queue set not_before = to_timestamp(${time}::float8 / 1000) where execution = ${id}`;
    this.engineHasWork ||= time < this.now + 2000;
  }
}
