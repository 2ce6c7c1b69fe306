import * as v from "valibot";
import * as field from "../../../domain/catalog/fields.ts";
import { getRow, type Sensor, type Snapshot } from "../../../domain/catalog/snapshot.ts";
import { sensors } from "../../../domain/catalog/tables.ts";
import { runtimeOfScript } from "../../../domain/runtimes/resolve.ts";
import { AnyObject, keyword } from "../../../platform/shapes.ts";
import type { Api, Route } from "../route.ts";
import { integer, nullable, text } from "../shapes.ts";
import { componentRoutes, relatedRoute } from "./components.ts";
import { definitionShape, definitionView, describedFields, patchable, scriptFields } from "./definitions.ts";

const Update = v.object({
  ...describedFields,
  ...scriptFields,
  trigger_ref: v.nullish(field.ComponentRef),
  config: v.nullish(AnyObject),
  mode: v.nullish(keyword(field.SENSOR_MODES)),
  poll_interval: patchable(field.Period),
  timeout_seconds: patchable(field.Period),
});

const served = {
  kind: "sensors",
  resource: "triggers",
  shape: definitionShape("Sensor", sensors, {
    runtime: nullable(integer),
    trigger: nullable(integer),
    trigger_ref: text,
  }),
  view: (sensor: Sensor, snapshot: Snapshot): object => {
    const [trigger_ref = ""] = sensor.trigger_refs;
    const [runtime, trigger] = [
      snapshot.runtimes.get(sensor.runtime_ref ?? "")?.id ?? null,
      snapshot.triggers.get(trigger_ref)?.id ?? null,
    ];
    return { ...definitionView(sensor, snapshot), runtime, trigger, trigger_ref };
  },
} as const;

export function sensorRoutes(api: Api): Route[] {
  return [
    ...componentRoutes(api, {
      ...served,
      Create: v.object({
        ...Update.entries,
        ref: field.ComponentRef,
        pack_ref: field.PackRef,
        label: field.Label,
        entrypoint: field.Entrypoint,
        runtime_ref: field.Label,
        trigger_ref: field.ComponentRef,
      }),
      Update,
      blank: {
        entrypoint: "",
        runtime_ref: null,
        runtime_version_constraint: null,
        param_schema: null,
        trigger_refs: [],
        config: {},
        mode: "daemon",
        poll_interval: null,
        timeout_seconds: null,
        worker_selector: {},
        worker_tolerations: [],
        worker_affinity: {},
      },
      finish: (sensor, { snapshot, changes }) => ({
        ...sensor,
        runtime_ref:
          changes.runtime_ref === undefined ? sensor.runtime_ref : runtimeOfScript(snapshot.runtimes, sensor),
        trigger_refs: changes.trigger_ref
          ? [getRow(snapshot, "triggers", changes.trigger_ref).ref]
          : sensor.trigger_refs,
      }),
    }),
    relatedRoute(api, served, "triggers", (sensor, ref) => sensor.trigger_refs.includes(ref)),
  ];
}
