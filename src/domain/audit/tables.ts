import { index, pgTable, text } from "drizzle-orm/pg-core";
import { int8, json, primaryId, stamp } from "../../platform/db/columns.ts";
import type { JsonObject } from "../../platform/json.ts";

export const auditLog = pgTable(
  "audit_log",
  {
    id: primaryId(),
    /** The login, as it was then. */
    actor: text().notNull(),
    identity: int8(),
    source_ip: text().notNull(),
    /** Such as `rules.update`. */
    action: text().notNull(),
    /** The ref or id of what was changed. */
    target: text(),
    /** The request's fields. Those that could hold a secret are only named. */
    details: json().$type<JsonObject>().notNull(),
    /** `unconfirmed` while the change is being made, and for good if its process died or failed meanwhile. */
    outcome: text({ enum: ["done", "unconfirmed"] }).notNull(),
    created: stamp(),
  },
  (table) => [index().on(table.actor, table.id), index().on(table.target, table.id)],
);
