import { join } from "node:path";
import { readMigrationFiles } from "drizzle-orm/migrator";
import { invalid } from "../errors.ts";
import { installRoot } from "../installation.ts";
import type { Database } from "./connect.ts";

const MIGRATION_LOCK = 0x61_74_74_75;
const OLDEST_SERVER = 140_000;

/**
 * Applies the Drizzle migrations in one transaction, under a lock that ends with it. Drizzle's own migrator takes no
 * lock, so processes that start together would race; this one keeps the same ledger.
 */
export async function migrate(db: Database): Promise<void> {
  const migrations = readMigrationFiles({ migrationsFolder: join(installRoot, "drizzle") });
  await db.$client.begin(async (sql) => {
    const [server] = await sql<{ number: number; name: string; encoding: string }[]>`
      select current_setting('server_version_num')::int as number, current_setting('server_version') as name,
             current_setting('server_encoding') as encoding`;
    if (!server || server.number < OLDEST_SERVER) {
      throw invalid(`database.url points to PostgreSQL ${server?.name}; Attune needs 14 or later`);
    }
    if (server.encoding !== "UTF8") {
      throw invalid(`The database's encoding is ${server.encoding}; create it with ENCODING 'UTF8'`);
    }
    await sql`select pg_advisory_xact_lock(${MIGRATION_LOCK})`;
    await sql`create schema if not exists drizzle`;
    await sql`create table if not exists drizzle.__drizzle_migrations
              (id serial primary key, hash text not null, created_at bigint)`;
    const [ledger] = await sql<{ latest: number }[]>`
      select coalesce(max(created_at), 0) as latest from drizzle.__drizzle_migrations`;
    const latest = ledger?.latest ?? 0;
    if (migrations.every(({ folderMillis }) => folderMillis < latest)) {
      throw invalid("The database was last used by a newer Attune; upgrade this program to open it");
    }
    for (const migration of migrations.filter(({ folderMillis }) => folderMillis > latest)) {
      for (const statement of migration.sql) await sql.unsafe(statement);
      await sql`insert into drizzle.__drizzle_migrations (hash, created_at)
                values (${migration.hash}, ${migration.folderMillis})`;
    }
  });
}
