import { and, between, eq, or } from "drizzle-orm";
import type { Queryable } from "../../platform/db/connect.ts";
import type { Past } from "../catalog/history.ts";
import { revisions } from "../catalog/tables.ts";

export interface RuleChange {
  event_type: `rule.${"created" | "enabled" | "updated" | "disabled" | "deleted"}`;
  rule: Past<"rules">;
}

/** Some clients start work on any other word, so a rule that is off is always announced as disabled. */
function changesBetween(before: Past<"rules"> | undefined, after: Past<"rules"> | undefined): RuleChange[] {
  // To the sensor of its old trigger, a rule that moves to another is gone.
  const same = before && after && before.id === after.id && before.trigger_ref === after.trigger_ref;
  const gone: RuleChange[] = before && !same ? [{ event_type: "rule.deleted", rule: before }] : [];
  if (!after) return gone;
  const word = !after.enabled ? "disabled" : !same ? "created" : before.enabled ? "updated" : "enabled";
  return [...gone, { event_type: `rule.${word}`, rule: after }];
}

/** Every change to a rule in the revisions after `seen` and up to `latest`, in order. */
export async function ruleChanges(db: Queryable, seen: number, latest: number): Promise<RuleChange[]> {
  const inRange = or(between(revisions.valid_from, seen + 1, latest), between(revisions.valid_to, seen + 1, latest));
  const rows = await db
    .select()
    .from(revisions)
    .where(and(eq(revisions.kind, "rules"), inRange));
  const steps = new Map<string, { revision: number; before?: Past<"rules">; after?: Past<"rules"> }>();
  for (const { ref, valid_from, valid_to, body } of rows) {
    for (const [revision, side] of [
      [valid_from, "after"],
      [valid_to, "before"],
    ] as const) {
      if (revision === null || revision <= seen || revision > latest) continue;
      steps.set(`${revision} ${ref}`, { ...steps.get(`${revision} ${ref}`), revision, [side]: body });
    }
  }
  return [...steps.values()]
    .sort((a, b) => a.revision - b.revision)
    .flatMap(({ before, after }) => changesBetween(before, after));
}
