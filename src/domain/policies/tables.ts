import { sql } from "drizzle-orm";
import { index, pgTable, primaryKey, text } from "drizzle-orm/pg-core";
import { int8 } from "../../platform/db/columns.ts";
import { executionQueue } from "../executions/tables.ts";

/** A slot is a row that is `inside`. It goes with the execution's place in the queue, so however that ends, the slot is free. */
export const executionGates = pgTable(
  "execution_gates",
  {
    execution: int8()
      .notNull()
      .references(() => executionQueue.execution, { onDelete: "cascade" }),
    gate: text().notNull(),
    /** `arrived` is waiting too, but its execution does not say so yet. */
    state: text({ enum: ["arrived", "waiting", "inside"] })
      .notNull()
      .default("arrived"),
  },
  (table) => [
    primaryKey({ columns: [table.execution, table.gate] }),
    index("execution_gates_outside").on(table.gate, table.execution).where(sql`state <> 'inside'`),
    index("execution_gates_not_waiting").on(table.state, table.gate).where(sql`state <> 'waiting'`),
  ],
);
