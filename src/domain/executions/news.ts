import * as v from "valibot";
import { type Link, type Topic, topic } from "../../platform/bus/link.ts";
import { EXECUTORS, wake } from "../workers/protocol.ts";
import { STATUSES, WorkflowTask } from "./plan.ts";

const OptionalId = v.nullable(v.number());
const OptionalText = v.nullable(v.string());

/** An execution's new state, for those who follow along. Without `old_status` it is a new execution. */
const ExecutionNews = v.object({
  id: v.number(),
  action_id: OptionalId,
  action_ref: v.string(),
  status: v.picklist(STATUSES),
  old_status: v.optional(v.string()),
  enforcement: OptionalId,
  rule_ref: OptionalText,
  trigger_ref: OptionalText,
  parent: OptionalId,
  workflow_task: v.nullish(WorkflowTask),
  executor: OptionalId,
  started_at: OptionalText,
  created: v.string(),
  updated: v.string(),
});
export type ExecutionNews = v.InferOutput<typeof ExecutionNews>;

export const NEWS_ADDRESS = "news";
export const executionNews = topic("executions", v.array(ExecutionNews), v.unknown());

/** A change as an UPDATE reports it. `old` is the same table, joined in to show the row as it was. */
export const NEWS_SQL = `json_build_object(
  'id', executions.id, 'action_id', executions.action, 'action_ref', executions.action_ref,
  'status', executions.status, 'old_status', old.status, 'enforcement', executions.enforcement,
  'rule_ref', executions.rule_ref, 'trigger_ref', executions.trigger_ref, 'parent', executions.parent,
  'executor', executions.executor,
  'workflow_task', executions.workflow_task, 'started_at', executions.started_at, 'created', executions.created,
  'updated', executions.updated)`;

export function newsOf(rows: readonly { news: string }[]): ExecutionNews[] {
  return rows.map(({ news }) => JSON.parse(news));
}

/** Keeps a message under the size at which every listener would have to fetch it. */
const NEWS_PER_MESSAGE = 200;

export function announceInBatches<News>(link: Link, about: Topic<News[], unknown>, news: News[]): void {
  for (let start = 0; start < news.length; start += NEWS_PER_MESSAGE)
    link.notify(NEWS_ADDRESS, about, news.slice(start, start + NEWS_PER_MESSAGE));
}

export function announceExecutions(link: Link, news: ExecutionNews[]): void {
  announceInBatches(link, executionNews, news);
}

/** `engine` says that there is a workflow or a question to attend to. */
export function wakeExecutors(link: Link, engine = false): void {
  link.notify(EXECUTORS, wake, engine ? { engine } : {});
}
