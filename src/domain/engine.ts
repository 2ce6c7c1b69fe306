import type { Bus } from "../platform/bus/bus.ts";
import type { Config } from "../platform/config/settings.ts";
import type { Database } from "../platform/db/connect.ts";
import type { Log } from "../platform/log.ts";
import type { Metrics } from "../platform/metrics.ts";
import type { Catalog } from "./catalog/catalog.ts";
import type { Ingest } from "./events/ingest.ts";
import type { Admission } from "./executions/admission.ts";
import type { Tokens } from "./identity/tokens.ts";
import type { Vault } from "./secrets/vault.ts";

/** What every role is given. It is all that a worker gets. */
export interface Basics {
  config: Config;
  log: Log;
  bus: Bus;
  metrics: Metrics;
}

/** What the roles with a database are given. */
export interface Engine extends Basics {
  db: Database;
  vault: Vault;
  /** Where the encryption key is kept, when it was generated rather than configured. */
  encryptionKeyFile: string | undefined;
  tokens: Tokens;
  catalog: Catalog;
  ingest: Ingest;
  admission: Admission;
  /** The address at which scripts and webhook senders reach the API. */
  publicUrl: string;
}

export interface Role {
  /** Why it is not working, or nothing when it is. */
  trouble(): string | undefined;
  /** Stops taking work and finishes what it has. When `hurry` aborts, it stops waiting. */
  stop(hurry: AbortSignal): Promise<void>;
}
