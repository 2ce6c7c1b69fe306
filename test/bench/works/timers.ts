import assert from "node:assert";
import { setTimeout as pause } from "node:timers/promises";
import { median, quantile } from "../measure.ts";
import { reported } from "../report.ts";
import { startSubject } from "../subject.ts";

const WATCH_SECONDS = 60;
/** Before the minute, to read the rules, and after it, to store its last ticks. */
const SPARE_SECONDS = 10;

/** Runs timers, and returns when the ticks of one minute were due, fired and taken in. Each must have had `ticks`. */
async function watch(attune, trigger_ref, schedules, ticks) {
  const files = schedules.map((trigger_params, index) => [
    `rules/t${index}.yaml`,
    { ref: `t${index}`, trigger_ref, action_ref: "core.noop", trigger_params },
  ]);
  const pack = await attune.server.pack(Object.fromEntries(files));
  const from = new Date(Date.now() + SPARE_SECONDS * 1000);
  await pause((WATCH_SECONDS + 2 * SPARE_SECONDS) * 1000);
  await attune.server.ok(`DELETE packs/${pack}`);
  await attune.drained();
  const rows = await attune.sql`
    select payload, events.created, status from events join executions on executions.event = events.id
    where events.rule_ref like ${`${pack}.%`}
      and (payload->>'scheduled_at')::timestamptz - ${from}::timestamptz between '1 ms' and make_interval(secs => ${WATCH_SECONDS})
    order by events.id`;
  assert.equal(rows.filter(({ status }) => status === "completed").length, schedules.length * ticks);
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
  const ticks = await watch(attune, "core.intervaltimer", [{ interval: 1 }], WATCH_SECONDS);
  const offsets = ticks.map(({ at }, index) => at - ticks[0].due - 1000 * index);
  const drift = Math.abs(median(offsets.slice(-10)) - median(offsets.slice(0, 10)));
  yield reported("A 1-second timer: 99% of ticks fire within", [lateness(ticks, "at", 0.99)], " ms", { atMost: 6 });
  yield reported("Its drift in a minute", [drift], " ms", { atMost: 1 });
  const many = (scheduleOf) => Array.from({ length: 10_000 }, (_, index) => scheduleOf(index));
  const spread = await watch(
    attune,
    "core.crontimer",
    many((index) => ({ expression: `${index % 60} * * * * *` })),
    1,
  );
  yield reported(
    "10,000 timers spread over each minute: 99% are taken in within",
    [lateness(spread, "takenAt", 0.99)],
    " ms",
  );
  const crowd = await watch(
    attune,
    "core.crontimer",
    many(() => ({ expression: "*/20 * * * * *" })),
    3,
  );
  yield reported(
    "10,000 timers that are due at once: 99% are taken in within",
    [lateness(crowd, "takenAt", 0.99)],
    " ms",
  );
}
