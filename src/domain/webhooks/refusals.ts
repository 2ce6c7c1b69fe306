import { desc, eq, sql } from "drizzle-orm";
import type { Queryable } from "../../platform/db/connect.ts";
import { webhookRefusals } from "./tables.ts";

export type Refusal = typeof webhookRefusals.$inferSelect;
export type NewRefusal = Omit<Refusal, "id" | "created">;

const KEPT_PER_TRIGGER = 100;

/** Stores them, and drops all but the latest of their triggers. */
export async function recordRefusals(db: Queryable, refusals: NewRefusal[]): Promise<void> {
  await db.insert(webhookRefusals).values(refusals);
  for (const ref of new Set(refusals.map(({ trigger_ref }) => trigger_ref))) {
    await db.execute(sql`
      delete from webhook_refusals where id in (
        select id from webhook_refusals where trigger_ref = ${ref}
          and id <= (select id from webhook_refusals where trigger_ref = ${ref} order by id desc offset ${KEPT_PER_TRIGGER} limit 1)
        for update skip locked)`);
  }
}

/** Newest first. With null, those whose key was unknown. */
export function recentRefusals(db: Queryable, triggerRef: string | null): Promise<Refusal[]> {
  return db
    .select()
    .from(webhookRefusals)
    .where(eq(webhookRefusals.trigger_ref, triggerRef ?? ""))
    .orderBy(desc(webhookRefusals.id))
    .limit(KEPT_PER_TRIGGER);
}
