import type { Template } from "../../expression/template.ts";
import { type Json, type JsonObject, valueAt } from "../../platform/json.ts";
import { reveal } from "../catalog/secrets.ts";
import type { Rule, Snapshot } from "../catalog/snapshot.ts";
import { secretPaths, withDefaults } from "../schemas/fields.ts";
import { redactedPaths } from "../secrets/redaction.ts";
import type { Vault } from "../secrets/vault.ts";
import { compileRule, type RuleLogic } from "./compile.ts";
import { renderForPack } from "./render.ts";
import { packFacts, settingScope } from "./scope.ts";

export interface Settings {
  /** Rendered, with defaults, and with secrets in the clear. */
  values: JsonObject;
  secrets: Json[];
}

/** Settings that a pack's author wrote for a sensor: its config, or a rule's trigger parameters. */
export function resolveSettings(
  snapshot: Snapshot,
  vault: Vault,
  {
    packRef,
    schema,
    stored,
    templates,
    now,
  }: {
    packRef: string | null;
    schema: JsonObject | null;
    stored: JsonObject;
    templates: Record<string, Template>;
    now: Date;
  },
): Settings {
  const scope = settingScope(packFacts(vault, snapshot.packs.get(packRef ?? "")), now);
  const { values: rendered, madeFromSecrets } = renderForPack(snapshot, vault, packRef, templates, scope);
  const values = withDefaults(schema, rendered);
  const marked = [...secretPaths(schema, values), ...redactedPaths(stored)].map(
    (path) => valueAt(values, path) ?? null,
  );
  return { values, secrets: [...marked, ...Object.values(madeFromSecrets).flat()] };
}

/** A rule's trigger parameters as its sensor gets them. */
export function resolveTriggerParams(
  snapshot: Snapshot,
  vault: Vault,
  rule: RuleLogic & Pick<Rule, "trigger_ref" | "pack_ref" | "secrets"> & Partial<Pick<Rule, "active_since">>,
): Settings {
  const trigger = snapshot.triggers.get(rule.trigger_ref);
  return resolveSettings(snapshot, vault, {
    packRef: rule.pack_ref,
    schema: trigger ? reveal(vault, trigger).param_schema : null,
    stored: rule.trigger_params,
    templates: compileRule(reveal(vault, rule)).triggerParams,
    // The rule's own time keeps `system.timestamp` from looking like a change at every look.
    now: rule.active_since ?? new Date(),
  });
}
