import type { JsonObject } from "../../platform/json.ts";
import { reveal } from "../catalog/secrets.ts";
import type { Rule, Snapshot } from "../catalog/snapshot.ts";
import { withDefaults } from "../schemas/fields.ts";
import type { Vault } from "../secrets/vault.ts";
import { compileRule } from "./compile.ts";
import { renderForPack } from "./render.ts";
import { packFacts, settingScope } from "./scope.ts";

/** A rule's trigger parameters as its sensor gets them: rendered, with defaults, and with secrets in the clear. */
export function resolveTriggerParams(snapshot: Snapshot, vault: Vault, rule: Rule): JsonObject {
  const trigger = snapshot.triggers.get(rule.trigger_ref);
  // The rule's own time keeps `system.timestamp` from looking like a change at every look.
  const scope = settingScope(
    packFacts(vault, snapshot.packs.get(rule.pack_ref ?? "")),
    rule.active_since ?? rule.updated,
  );
  const { values: rendered } = renderForPack(
    snapshot,
    vault,
    rule.pack_ref,
    compileRule(reveal(vault, rule)).triggerParams,
    scope,
  );
  return withDefaults(trigger ? reveal(vault, trigger).param_schema : null, rendered);
}
