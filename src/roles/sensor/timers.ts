import { getRow, isEnabled, type Rule, type Snapshot } from "../../domain/catalog/snapshot.ts";
import type { Engine } from "../../domain/engine.ts";
import { resolveTriggerParams } from "../../domain/rules/trigger-params.ts";
import { type Progress, readProgress, saveProgress } from "../../domain/timers/progress.ts";
import { INTERVAL_TRIGGER, intervalSeconds } from "../../domain/timers/schedule.ts";
import { messageOf, UserError } from "../../platform/errors.ts";
import { childOf } from "../../platform/json.ts";
import { Loop } from "../../platform/loop.ts";

const TIMER_SENSOR = "core.timer_sensor";
/** Finds the rule change that a lost message would have announced. */
const POLL_MS = 1000;

interface Timer extends Progress {
  rule: Rule;
  seconds: number;
}

/** Fires the timer rules. Any number of processes may run this: a tick is unique by its rule and its number. */
export class Timers {
  readonly loop: Loop;
  private readonly engine: Engine;
  private timers: Timer[] = [];
  private revision: number | undefined;

  constructor(engine: Engine) {
    this.engine = engine;
    this.loop = new Loop("Firing timers", engine.log, () => this.step());
  }

  private async step(): Promise<number> {
    const dueAt = ({ lastDue, seconds }: Timer): number => lastDue + seconds * 1000;
    const snapshot = await this.engine.catalog.current();
    if (snapshot.revision !== this.revision) await this.follow(snapshot);
    const due = this.timers.filter((timer) => dueAt(timer) <= Date.now());
    await Promise.all(due.map((timer) => this.fire(snapshot, timer)));
    if (due.length > 0)
      await saveProgress(
        this.engine.db,
        due.map((timer) => [timer.rule.id, timer]),
      );
    return this.timers.reduce((rest, timer) => Math.min(rest, dueAt(timer) - Date.now()), POLL_MS);
  }

  private async follow(snapshot: Snapshot): Promise<void> {
    const { db, vault, log } = this.engine;
    const sources = [snapshot.sensors.get(TIMER_SENSOR), snapshot.triggers.get(INTERVAL_TRIGGER)];
    const running = sources.every((source) => source && isEnabled(snapshot, source));
    const rules = [...snapshot.rules.values()].filter(
      (rule) => running && rule.trigger_ref === INTERVAL_TRIGGER && isEnabled(snapshot, rule),
    );
    const progress = await readProgress(
      db,
      rules.map(({ id }) => id),
    );
    this.timers = rules.flatMap((rule) => {
      const { lastDue = 0, count = 0 } = progress.get(rule.id) ?? {};
      try {
        const seconds = intervalSeconds(resolveTriggerParams(snapshot, vault, rule));
        return [{ rule, seconds, count, lastDue: Math.max(lastDue, (rule.active_since ?? rule.created).getTime()) }];
      } catch (error) {
        log.warn({ rule: rule.ref }, `The rule's timer cannot run: ${messageOf(error)}`);
        return [];
      }
    });
    this.revision = snapshot.revision;
  }

  /** After downtime it fires once, for the latest due time. */
  private async fire(snapshot: Snapshot, timer: Timer): Promise<void> {
    const { rule, seconds } = timer;
    const now = Date.now();
    const due = now - ((now - timer.lastDue) % (seconds * 1000));
    const count = timer.count + 1;
    try {
      const { event } = await this.engine.ingest.accept({
        address: (current) => {
          if (current.rules.get(rule.ref)?.revision !== rule.revision)
            throw new UserError("CONFLICT", "the rule has changed");
          return { trigger: getRow(current, "triggers", rule.trigger_ref), rule };
        },
        payload: {
          type: "interval",
          interval_seconds: seconds,
          execution_count: count,
          scheduled_at: new Date(due).toISOString(),
          fired_at: new Date(now).toISOString(),
          sensor_ref: TIMER_SENSOR,
        },
        config: { source: "timer", trigger_params: rule.trigger_params },
        source: snapshot.sensors.get(TIMER_SENSOR)?.id,
        source_ref: TIMER_SENSOR,
        idempotency_key: `timer:${rule.id}:${count}`,
      });
      // When another process fired this tick first, its due time is the one that counts.
      timer.lastDue = Math.max(timer.lastDue, Date.parse(String(childOf(event.payload, "scheduled_at"))));
      timer.count = count;
    } catch (error) {
      if (!(error instanceof UserError)) throw error;
    }
  }
}
