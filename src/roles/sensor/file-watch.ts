import { createHash } from "node:crypto";
import { basename, join } from "node:path";
import type { Rule, Sensor } from "../../domain/catalog/snapshot.ts";
import { resolveTriggerParams } from "../../domain/rules/trigger-params.ts";
import { activeRules } from "../../domain/sensors/demand.ts";
import { recordState } from "../../domain/sensors/leases.ts";
import { noteWatched, readWatched, resetWatched, WatchSettings } from "../../domain/sensors/watched-files.ts";
import { messageOf } from "../../platform/errors.ts";
import { parseInput } from "../../platform/shapes.ts";
import { pause } from "../../platform/timing.ts";
import type { Mode } from "./modes.ts";
import { type FileState, scanFiles } from "./scan-files.ts";
import { emit, type Session } from "./session.ts";

const RETRY_MS = 5000;
/** File times come from a coarser clock than ours, and may lag it. */
const CLOCK_SLACK_MS = 10;

/** With the time at which it was touched, so that the same file coming and going twice makes two pairs of events. */
function noted({ signature, touchedMs }: FileState): string {
  return `${signature}@${touchedMs}`;
}

/**
 * Watches one rule's path by looking at it again and again, which also works on network and container mounts, where
 * the kernel sends no notices. What it knows is in the database, so changes during downtime are reported afterwards.
 */
class Watch {
  private known: Map<string, string> | undefined;
  /** Files that differ from what is known, each with the state that it has had since `since`. */
  private unsettled = new Map<string, { signature: string | undefined; since: number }>();
  private readonly session: Session;
  private readonly sensor: Sensor;
  private readonly rule: Rule;
  private readonly settings: WatchSettings;

  constructor(session: Session, sensor: Sensor, rule: Rule, settings: WatchSettings) {
    [this.session, this.sensor, this.rule, this.settings] = [session, sensor, rule, settings];
  }

  async look(signal: AbortSignal): Promise<void> {
    const { path, glob, pattern, settle_seconds } = this.settings;
    const files = await scanFiles(path, glob ?? pattern ?? "*");
    this.known ??= await this.baseline(files);
    const { known } = this;
    const now = performance.now();
    const differing = [...new Set([...known.keys(), ...files.keys()])].filter(
      (name) => known.get(name)?.split("@", 1)[0] !== files.get(name)?.signature,
    );
    this.unsettled = new Map(
      differing.sort().map((name) => {
        const [signature, earlier] = [files.get(name)?.signature, this.unsettled.get(name)];
        return [name, earlier && earlier.signature === signature ? earlier : { signature, since: now }];
      }),
    );
    // A deletion waits too, since many editors save by removing a file and putting a new one in its place.
    for (const [name, { since }] of this.unsettled) {
      if (now - since >= settle_seconds * 1000 && !signal.aborted) await this.report(known, name, files.get(name));
    }
  }

  /** Files that were there before the rule was enabled are no news. */
  private async baseline(files: Map<string, FileState>): Promise<Map<string, string>> {
    const { db } = this.session.engine;
    const { id, active_since } = this.rule;
    const { path, glob, pattern } = this.settings;
    const under = JSON.stringify([active_since, path, glob, pattern]);
    const stored = await readWatched(db, id, under);
    if (stored) return stored;
    const older = [...files].filter(([, { touchedMs }]) => touchedMs < (active_since?.getTime() ?? 0) - CLOCK_SLACK_MS);
    const known = new Map(older.map(([name, file]) => [name, noted(file)]));
    await resetWatched(db, id, under, known);
    return known;
  }

  private async report(known: Map<string, string>, name: string, file: FileState | undefined): Promise<void> {
    const { session, sensor, rule, settings } = this;
    const type = !file ? "deleted" : known.has(name) ? "changed" : "created";
    const path = join(settings.path, name);
    const change = createHash("sha256")
      .update(JSON.stringify([name, known.get(name), file]))
      .digest("base64url");
    if (settings.events.includes(type)) {
      const facts = {
        size: file?.size ?? null,
        modified_at: file ? new Date(file.modifiedMs).toISOString() : null,
        sensor_ref: sensor.ref,
      };
      await emit(session, sensor, {
        trigger_ref: rule.trigger_ref,
        rule: rule.id,
        payload: { type, path, name: basename(path), relative_path: name === "." ? basename(path) : name, ...facts },
        config: { source: "filewatch", trigger_params: rule.trigger_params },
        // A crash between the event and the note below must not report it again.
        idempotency_key: `file:${rule.id}:${change}`,
      });
    }
    if (session.lost.aborted) return;
    await noteWatched(session.engine.db, rule.id, name, file && noted(file));
    if (file) known.set(name, noted(file));
    else known.delete(name);
  }
}

/** One rule's trouble, such as a folder that it may not read, is recorded and stops no other rule. */
export const watchFiles: Mode = async (session, snapshot, sensor, signal, onStart) => {
  const { db, vault } = session.engine;
  onStart();
  const watch = async (rule: Rule): Promise<void> => {
    let [watcher, lastError]: [Watch?, string?] = [];
    while (!signal.aborted) {
      try {
        const settings = parseInput(WatchSettings, resolveTriggerParams(snapshot, vault, rule).values);
        watcher ??= new Watch(session, sensor, rule, settings);
        await watcher.look(signal);
        lastError = undefined;
        await pause(settings.poll_interval * 1000, signal);
      } catch (error) {
        const last_error = `The rule ${rule.ref} cannot watch its path: ${messageOf(error)}`;
        if (last_error !== lastError) session.log.note(last_error);
        if (last_error !== lastError) await recordState(db, session.lease, { last_error }).catch(() => {});
        lastError = last_error;
        await pause(RETRY_MS, signal);
      }
    }
  };
  await Promise.all([pause(Number.POSITIVE_INFINITY, signal), ...activeRules(snapshot, sensor).map(watch)]);
};
