import { compileTemplate, type Problem, type Template } from "../../expression/template.ts";
import { type JsonObject, mapValues } from "../../platform/json.ts";
import { reveal } from "../catalog/secrets.ts";
import { derived, type Sensor, type Snapshot } from "../catalog/snapshot.ts";
import { SETTING_NAMES } from "../rules/compile.ts";
import { resolveSettings, type Settings } from "../rules/trigger-params.ts";
import type { Vault } from "../secrets/vault.ts";

export const compileSensorConfig = derived(
  (config: JsonObject): { templates: Record<string, Template>; problems: Problem[] } => {
    const problems: Problem[] = [];
    return {
      templates: mapValues(config, (value, name) => compileTemplate(value, SETTING_NAMES, problems, ["config", name])),
      problems,
    };
  },
);

export function resolveSensorConfig(snapshot: Snapshot, vault: Vault, sensor: Sensor, now: Date): Settings {
  const { config, param_schema: schema, pack_ref: packRef } = reveal(vault, sensor);
  return resolveSettings(snapshot, vault, {
    packRef,
    schema,
    stored: sensor.config,
    templates: compileSensorConfig(config).templates,
    now,
  });
}
