import { createHash } from "node:crypto";
import { stringifyJson } from "../../platform/json.ts";
import { derived, type Snapshot } from "../catalog/snapshot.ts";
import type { RuntimeDefinition } from "./definition.ts";

/** The enabled runtimes as workers get them, and a tag that changes when they do. */
export const runtimeSet = derived(
  (runtimes: Snapshot["runtimes"]): { tag: string; definitions: RuntimeDefinition[] } => {
    const definitions = [...runtimes.values()]
      .filter(({ enabled }) => enabled)
      .sort((a, b) => a.id - b.id)
      .map(({ ref, name, aliases, distributions, execution_config, versions }) => ({
        ref,
        name,
        aliases,
        distributions,
        execution_config,
        versions,
      }));
    return { tag: createHash("sha256").update(stringifyJson(definitions)).digest("hex").slice(0, 16), definitions };
  },
);
