import type { Task } from "./graph.ts";
import { hasFailed, isLive, type RunState } from "./state.ts";

export type Arrival =
  { verdict: "wait" } | { verdict: "start"; from: string[] } | { verdict: "skip"; reason: string; blockers: string[] };

/** The tasks, and all that led to them. */
function lineOf(names: string[], { tasks }: RunState): Set<string> {
  const line = new Set(names);
  for (const name of line) for (const before of tasks[name]?.from ?? []) line.add(before);
  return line;
}

/**
 * Whether a task that has not been reached is now. A join that can no longer get its number goes ahead without the
 * branches that were not taken, but not without one that broke, unless the handling of that failure leads here.
 */
export function arrivalAt({ name, predecessors, join }: Task, state: RunState): Arrival {
  const from = predecessors.filter((before) => state.tasks[before]?.to.includes(name));
  if (from.length >= Math.min(predecessors.length, join === "all" ? predecessors.length : (join ?? 1)))
    return { verdict: "start", from };
  if (predecessors.some((before) => !state.tasks[before] || isLive(state.tasks[before]))) return { verdict: "wait" };
  const handled = lineOf(from, state);
  const failures = predecessors.flatMap((before) =>
    hasFailed(state.tasks[before]) ? [before] : (state.tasks[before]?.blockers ?? []),
  );
  const blockers = [...new Set(failures)].filter((each) => !handled.has(each));
  if (from.length > 0 && blockers.length === 0) return { verdict: "start", from };
  return {
    verdict: "skip",
    reason: blockers.length > 0 ? `${blockers.join(" and ")} failed` : "No transition led to it",
    blockers,
  };
}
