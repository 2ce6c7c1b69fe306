import { sql } from "drizzle-orm";
import { index, integer, pgTable, text, unique, uniqueIndex } from "drizzle-orm/pg-core";
import { int8, json, primaryId, stamp } from "../../platform/db/columns.ts";
import type { Json, JsonObject } from "../../platform/json.ts";

// History names definitions by ref, and by an id that is never reused and reads as null once they are gone. It has
// no foreign keys to them: those would lock a definition for every event, and rewrite history when one is deleted.
// A migration gives its refs the collation "C", under which those of one pack lie together in an index.

export const events = pgTable(
  "events",
  {
    id: primaryId(),
    trigger: int8(),
    trigger_ref: text().notNull(),
    payload: json().$type<Json>(),
    /** Of the request to a webhook, without credentials. */
    headers: json().$type<JsonObject>(),
    query: json().$type<JsonObject>(),
    /** The rest of a body that was split. */
    envelope: json().$type<Json>(),
    /** The event that it is a replay of. */
    original_event: int8(),
    config: json().$type<JsonObject>(),
    source: int8(),
    source_ref: text(),
    /** The one rule that it was aimed at. */
    rule: int8(),
    rule_ref: text(),
    rule_errors: json().$type<{ rule_ref: string; reason: string }[]>(),
    idempotency_key: text(),
    /** The catalog revision that it was matched against. */
    revision: int8().notNull(),
    hostname: text().notNull(),
    /** How many executions led to it. */
    depth: integer().notNull().default(0),
    created: stamp(),
  },
  (table) => [
    index().on(table.trigger_ref, table.id),
    index().on(table.source, table.id).where(sql`source is not null`),
    index().on(table.source_ref, table.id),
    index().on(table.rule_ref, table.id).where(sql`rule_ref is not null`),
    uniqueIndex().on(table.trigger_ref, table.idempotency_key).where(sql`idempotency_key is not null`),
  ],
);

export const ENFORCEMENT_STATUSES = ["created", "processed", "disabled", "failed", "throttled", "muted"] as const;

export const enforcements = pgTable(
  "enforcements",
  {
    id: primaryId(),
    event: int8()
      .notNull()
      .references(() => events.id, { onDelete: "cascade" }),
    rule: int8(),
    rule_ref: text().notNull(),
    trigger_ref: text().notNull(),
    status: text({ enum: ENFORCEMENT_STATUSES }).notNull(),
    /** Why a match led to no execution. */
    error: text(),
    /** Why it was throttled or muted. */
    reason: text(),
    config: json().$type<JsonObject>(),
    conditions: json().$type<Json>(),
    execution: int8(),
    created: stamp(),
  },
  (table) => [
    unique().on(table.event, table.rule_ref),
    index().on(table.rule_ref, table.id),
    index().on(table.trigger_ref, table.id),
    index().on(table.status, table.id).where(sql`status <> 'processed'`),
  ],
);
