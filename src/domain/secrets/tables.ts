import { integer, pgTable, text } from "drizzle-orm/pg-core";
import { stamp } from "../../platform/db/columns.ts";

/** The keys that encrypt stored secrets, each itself encrypted with `security.encryption_key`. */
export const dataKeys = pgTable("data_keys", {
  id: integer().primaryKey(),
  wrapped: text().notNull(),
  created: stamp(),
});
