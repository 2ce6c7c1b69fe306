import { boolean, pgTable, text } from "drizzle-orm/pg-core";
import { int8, json, primaryId, stamp } from "../../platform/db/columns.ts";
import type { Json } from "../../platform/json.ts";
import { packs } from "../catalog/tables.ts";

export const OWNER_TYPES = ["system", "identity", "pack", "action", "sensor"] as const;

/** Keys are part of the catalog, so that rendering a rule's parameters never waits for the database. */
export const keys = pgTable("keys", {
  id: primaryId(),
  ref: text().notNull().unique(),
  local_ref: text(),
  name: text().notNull(),
  /** Redacted when it is encrypted. */
  value: json().$type<Json>(),
  encrypted: boolean().notNull(),
  secrets: text(),
  owner_type: text({ enum: OWNER_TYPES }).notNull(),
  /** The owner's ref or login, or `system`. */
  owner_ref: text().notNull(),
  owner_identity: int8(),
  /** The pack that is the owner, or that the owner belongs to. */
  pack_ref: text().references(() => packs.ref, { onDelete: "cascade" }),
  revision: int8().notNull(),
  created: stamp(),
  updated: stamp(),
});
