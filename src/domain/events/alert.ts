import { randomUUID } from "node:crypto";
import { describeError } from "../../platform/errors.ts";
import type { JsonObject } from "../../platform/json.ts";
import { getRow } from "../catalog/snapshot.ts";
import type { Engine } from "../engine.ts";

export interface Alert {
  failure_type: string;
  component_type: "sensor" | "worker";
  component_id: number;
  component_ref: string;
  worker_role: "action" | "sensor";
  summary: string;
  details: JsonObject;
}

/** Logs trouble in Attune itself and emits it as `core.alert`, so that a rule can tell someone. It never rejects. */
export async function raiseAlert({ ingest, log }: Pick<Engine, "ingest" | "log">, alert: Alert): Promise<void> {
  log.error({ [alert.component_type]: alert.component_ref }, alert.summary);
  const payload = {
    severity: "error",
    category: alert.component_type,
    ...alert,
    observed_at: new Date().toISOString(),
    correlation_id: randomUUID(),
  };
  await ingest
    .accept({
      address: (snapshot) => ({ trigger: getRow(snapshot, "triggers", "core.alert") }),
      payload,
      config: null,
      source_ref: "attune",
    })
    .catch((error) => log.warn(describeError(error), "The alert could not be emitted as an event"));
}
