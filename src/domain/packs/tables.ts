import { pgTable, text } from "drizzle-orm/pg-core";
import { bytes, stamp } from "../../platform/db/columns.ts";

/** A pack's files by their digest. An execution pins one, so an upgrade never changes files under a script. */
export const packBundles = pgTable("pack_bundles", {
  digest: text().primaryKey(),
  content: bytes().notNull(),
  created: stamp(),
});
