import * as v from "valibot";
import type { Problem } from "../../expression/template.ts";
import type { JsonObject } from "../../platform/json.ts";
import { keyword, parseInput, problemsOf, wholeNumber } from "../../platform/shapes.ts";

export const INTERVAL_TRIGGER = "core.intervaltimer";

const UNIT_SECONDS = { seconds: 1, minutes: 60, hours: 3600, days: 86_400 };

const Interval = v.object({
  interval: v.nullish(wholeNumber(1, 1_000_000), 60),
  unit: v.nullish(keyword(["seconds", "minutes", "hours", "days"]), "seconds"),
});

export function intervalSeconds(params: JsonObject): number {
  const { interval, unit } = parseInput(Interval, params);
  return interval * UNIT_SECONDS[unit];
}

export function checkSchedule(triggerRef: string, params: JsonObject): Problem[] {
  const issues = triggerRef === INTERVAL_TRIGGER ? (v.safeParse(Interval, params).issues ?? []) : [];
  return problemsOf(issues).map(({ path, message }) => ({ path: ["trigger_params", ...path], message }));
}
