/** When something was let through, in milliseconds, and the id of its event or execution. */
export type Pass = [at: number, id: number];

export interface Allowance {
  max: number;
  window_seconds: number;
}

/**
 * The pass that must age out before there is room again, or nothing when there is room now. `passes` are oldest first.
 * Later ones count too, so the limit holds in every window even if times come slightly out of order.
 */
export function blockingPass(passes: Pass[], { max, window_seconds }: Allowance, now: number): Pass | undefined {
  const oldest = passes.at(-max);
  return oldest && oldest[0] > now - window_seconds * 1000 ? oldest : undefined;
}

export function withPass(passes: Pass[], { max }: Allowance, pass: Pass): Pass[] {
  return passes.toSpliced(passes.findLastIndex(([at]) => at <= pass[0]) + 1, 0, pass).slice(-max);
}
