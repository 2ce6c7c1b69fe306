import { median } from "./measure.ts";

export function figure(value) {
  return value.toLocaleString("en", { maximumSignificantDigits: Math.abs(value) < 10 ? 2 : 3 });
}

function spread(values, unit) {
  const range = values.length > 1 ? ` (${figure(Math.min(...values))}–${figure(Math.max(...values))})` : "";
  return `${figure(median(values))}${unit}${range}`;
}

function verdict(value, { atLeast, atMost }, unit) {
  if (atLeast === undefined && atMost === undefined) return "";
  const met = atLeast === undefined ? value <= atMost : value >= atLeast;
  return `${atLeast === undefined ? `≤ ${atMost}` : `≥ ${atLeast}`}${unit}${met ? "" : ", **missed**"}`;
}

export const HEADING = "| Work | Attune | Beside | Ratio | Target |\n| --- | --- | --- | --- | --- |";

/** A line that compares two series of readings, round by round. */
export function compared(work, ours, [peer, theirs], unit, target = {}) {
  const ratios = ours.map((value, round) => value / theirs[round]);
  const [own, other] = [ours, theirs].map((values) => figure(median(values)) + unit);
  return `| ${work} | ${own} | ${peer}: ${other} | ${spread(ratios, "×")} | ${verdict(median(ratios), target, "×")} |`;
}

/** A line for readings that stand alone. */
export function reported(work, values, unit, target = {}) {
  return `| ${work} | ${spread(values, unit)} | | | ${verdict(median(values), target, unit)} |`;
}
