import { derived, type Snapshot } from "../catalog/snapshot.ts";
import type { RuntimeReport } from "../workers/protocol.ts";
import type { RuntimeSet } from "./definition.ts";

export const runtimeSet = derived((runtimes: Snapshot["runtimes"]): RuntimeSet => {
  const definitions = [...runtimes.values()]
    .filter(({ enabled }) => enabled)
    .sort((a, b) => a.id - b.id)
    .map(({ ref, name, aliases, distributions, execution_config, versions, revision }) => ({
      ref,
      name,
      aliases,
      distributions,
      execution_config,
      versions,
      revision,
    }));
  // Revisions only grow, so a change or an addition raises the highest, and a removal lowers the count.
  return { tag: `${Math.max(0, ...definitions.map(({ revision }) => revision))}/${definitions.length}`, definitions };
});

/** Leaves out the runtimes that have changed since the worker checked them, so that nothing runs the old way. */
export function upToDate(reports: RuntimeReport[], { runtimes }: Snapshot): RuntimeReport[] {
  return reports.filter(({ ref, revision = 0 }) => revision >= (runtimes.get(ref)?.revision ?? 0));
}
