import { pgTable } from "drizzle-orm/pg-core";
import { int8, moment } from "../../platform/db/columns.ts";
import { rules } from "../catalog/tables.ts";

/** How far each timer rule has got. */
export const timers = pgTable("timers", {
  rule: int8()
    .primaryKey()
    .references(() => rules.id, { onDelete: "cascade" }),
  /** The due time of the latest tick that was dealt with. */
  last_due: moment().notNull(),
  execution_count: int8().notNull(),
});
