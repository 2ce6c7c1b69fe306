import * as v from "valibot";
import { type Link, topic } from "../../platform/bus/link.ts";
import type { Database } from "../../platform/db/connect.ts";
import type { Vault } from "../secrets/vault.ts";
import { CatalogEdit } from "./edit.ts";
import { catchUp, EMPTY_SNAPSHOT, type Snapshot } from "./snapshot.ts";
import { catalogState } from "./tables.ts";

export const CATALOG_ADDRESS = "catalog";
/** Only a hint to look now: every reader also checks the revision in the database. */
export const catalogChanged = topic("changed", v.object({ revision: v.number() }), v.unknown());

/** This process's copy of all definitions: packs, their components, and keys. */
export class Catalog {
  /** Possibly behind the database. */
  cached: Snapshot = EMPTY_SNAPSHOT;
  private refreshing: Promise<void> | undefined;
  private editing: Promise<unknown> = Promise.resolve();
  private readonly db: Database;
  private readonly vault: Vault;
  private readonly link: Link;

  constructor(db: Database, vault: Vault, link: Link) {
    this.db = db;
    this.vault = vault;
    this.link = link;
  }

  /** Has every change that was confirmed before the call, whichever process made it. */
  async current(): Promise<Snapshot> {
    const [state] = await this.db.$client<{ revision: number }[]>`select revision from catalog_state`;
    return this.at(state?.revision ?? 0);
  }

  /** For a revision just read from the database: that one, or whatever the database has moved on to. */
  async at(revision: number): Promise<Snapshot> {
    // A refresh that is under way may have started before that revision was made, hence the second round.
    for (let round = 0; round < 2 && this.cached.revision !== revision; round++) {
      this.refreshing ??= this.refresh().finally(() => {
        this.refreshing = undefined;
      });
      await this.refreshing;
    }
    return this.cached;
  }

  /** Makes all the edit's changes or none. */
  change<T>(apply: (edit: CatalogEdit) => Promise<T>): Promise<T> {
    // Edits wait their turn here, since waiting for the lock would tie up a connection each.
    const result = this.editing.then(() => this.commit(apply));
    this.editing = result.catch(() => {});
    return result;
  }

  private async commit<T>(apply: (edit: CatalogEdit) => Promise<T>): Promise<T> {
    const { result, changed } = await this.db.transaction(async (tx) => {
      await tx.insert(catalogState).values({ id: 1, revision: 0, last_removal: 0 }).onConflictDoNothing();
      await tx.select().from(catalogState).for("update");
      const edit = new CatalogEdit(tx, this.vault, await catchUp(tx, this.cached));
      const applied = await apply(edit);
      return { result: applied, changed: (await edit.finish()) ? edit.view : undefined };
    });
    if (changed) {
      if (changed.revision > this.cached.revision) this.cached = changed;
      this.link.notify(CATALOG_ADDRESS, catalogChanged, { revision: changed.revision });
    }
    return result;
  }

  private async refresh(): Promise<void> {
    const known = this.cached;
    const options = { isolationLevel: "repeatable read", accessMode: "read only" } as const;
    const fresh = await this.db.transaction((tx) => catchUp(tx, known), options);
    if (this.cached === known || fresh.revision > this.cached.revision) this.cached = fresh;
  }
}
