/** `core.http_request` sends its execution's depth in this, so that a loop through a webhook is seen too. */
export const DEPTH_HEADER = "attune-depth";

/** Depth counts the executions that led, each to the next, to this one. Returns why one this deep may not run. */
export function tooDeep(depth: number, limit: number): string | undefined {
  if (depth < limit) return undefined;
  return `It was caused by a chain of ${depth} executions, each set off by the one before, which looks like a loop (limits.chain_depth is ${limit})`;
}
