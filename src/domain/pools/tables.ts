import { sql } from "drizzle-orm";
import { pgTable, text } from "drizzle-orm/pg-core";
import { json, stamp } from "../../platform/db/columns.ts";

/** What the executor that holds a pool last saw of it. */
export interface PoolReport {
  mode: string;
  launcher: "docker" | "process";
  image: string | null;
  min: number;
  max: number;
  wanted: number;
  /** The executions that wait for it. */
  waiting: number;
  members: { name: string; state: string; running: number; external: boolean }[];
  error: string | null;
}

/** Pools are defined in the configuration. A row says which executor scales one. */
export const pools = pgTable("pools", {
  name: text().primaryKey(),
  /** In its members' names and labels. */
  owner: text().notNull().default(sql`substr(md5(random()::text), 1, 8)`),
  holder: text().notNull(),
  lease_until: stamp(),
  /** The engine or machine that its members are on. */
  site: text(),
  report: json().$type<PoolReport>(),
});
