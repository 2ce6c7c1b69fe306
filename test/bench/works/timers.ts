import assert from "node:assert";
import { setTimeout as pause } from "node:timers/promises";
import { median, quantile } from "../measure.ts";
import { reported } from "../report.ts";
import { startSubject } from "../subject.ts";

const WATCH_SECONDS = 60;

/** Runs timers for a minute, and returns how late each tick was fired and taken in. None may be missing. */
async function watch(attune, count, interval) {
  const rule = { trigger_ref: "core.intervaltimer", action_ref: "core.noop", trigger_params: { interval } };
  const files = Array.from({ length: count }, (_, index) => [`rules/t${index}.yaml`, { ref: `t${index}`, ...rule }]);
  const pack = await attune.server.pack(Object.fromEntries(files));
  await pause((WATCH_SECONDS + interval / 2) * 1000);
  await attune.server.ok(`DELETE packs/${pack}`);
  await attune.drained();
  const rows = await attune.sql`
    select payload, events.created, status from events join executions on executions.event = events.id
    where events.rule_ref like ${`${pack}.%`} and (payload->>'execution_count')::int <= ${WATCH_SECONDS / interval}
    order by events.id`;
  assert.equal(rows.filter(({ status }) => status === "completed").length, (count * WATCH_SECONDS) / interval);
  return rows.map(({ payload, created }) => {
    const due = Date.parse(payload.scheduled_at);
    return { due, at: Date.parse(payload.fired_at), takenAt: created.getTime() };
  });
}

export async function* timers() {
  const attune = await startSubject();
  const lateness = (ticks, field, share) =>
    quantile(
      ticks.map((tick) => tick[field] - tick.due),
      share,
    );
  const ticks = await watch(attune, 1, 1);
  const offsets = ticks.map(({ at }, index) => at - ticks[0].due - 1000 * index);
  const drift = Math.abs(median(offsets.slice(-10)) - median(offsets.slice(0, 10)));
  yield reported("A 1-second timer: 99% of ticks fire within", [lateness(ticks, "at", 0.99)], " ms", { atMost: 6 });
  yield reported("Its drift in a minute", [drift], " ms", { atMost: 1 });
  const crowd = await watch(attune, 10_000, 10);
  yield reported("10,000 10-second timers, due at once: 99% fire within", [lateness(crowd, "at", 0.99)], " ms");
  yield reported("And are matched within", [lateness(crowd, "takenAt", 0.99)], " ms");
}
