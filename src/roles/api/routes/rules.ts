import * as v from "valibot";
import * as field from "../../../domain/catalog/fields.ts";
import { getRow, type Rule, type Snapshot } from "../../../domain/catalog/snapshot.ts";
import { rules } from "../../../domain/catalog/tables.ts";
import { demandDelegation } from "../../../domain/identity/delegation.ts";
import { brokenReason, checkRule } from "../../../domain/rules/check.ts";
import { AnyJson, AnyObject, refuseProblems } from "../../../platform/shapes.ts";
import type { Api, Route } from "../route.ts";
import { flag, integer, nullable, text } from "../shapes.ts";
import { componentRoutes, relatedRoute } from "./components.ts";
import { definitionShape, definitionView, describedFields } from "./definitions.ts";

const Update = v.object({
  ...describedFields,
  trigger_ref: v.optional(field.ComponentRef),
  action_ref: v.optional(field.ComponentRef),
  conditions: v.optional(AnyJson),
  /** Another name for `conditions`. */
  criteria: v.optional(AnyJson),
  action_params: v.nullish(AnyObject),
  trigger_params: v.nullish(AnyObject),
  permission_set_refs: v.nullish(field.Names),
});

const served = {
  kind: "rules",
  resource: "rules",
  shape: definitionShape("Rule", rules, {
    trigger: nullable(integer),
    action: nullable(integer),
    broken: flag,
    broken_reason: nullable(text),
  }),
  view: (rule: Rule, snapshot: Snapshot): object => {
    const broken_reason = brokenReason(rule, snapshot);
    const [trigger, action] = [
      snapshot.triggers.get(rule.trigger_ref)?.id ?? null,
      snapshot.actions.get(rule.action_ref)?.id ?? null,
    ];
    return {
      ...definitionView(rule, snapshot),
      conditions: rule.conditions ?? {},
      trigger,
      action,
      broken: broken_reason !== null,
      broken_reason,
    };
  },
} as const;

export function ruleRoutes(api: Api): Route[] {
  return [
    ...componentRoutes(api, {
      ...served,
      filters: ["action_ref", "trigger_ref"],
      Create: v.object({
        ...Update.entries,
        ref: field.ComponentRef,
        pack_ref: field.PackRef,
        label: field.Label,
        trigger_ref: field.ComponentRef,
        action_ref: field.ComponentRef,
      }),
      Update,
      blank: {
        trigger_ref: "",
        action_ref: "",
        conditions: {},
        action_params: {},
        trigger_params: {},
        permission_set_refs: null,
        owner_identity: null,
      },
      finish: (draft, { snapshot, caller, changes, isNew }) => {
        const existing = (kind: "triggers" | "actions", ref: string): string =>
          snapshot[kind].has(ref) ? ref : getRow(snapshot, kind, field.qualify(ref, draft.pack_ref)).ref;
        // A broken rule can still be edited; only a reference that the request itself makes must exist.
        const rule = {
          ...draft,
          trigger_ref: changes.trigger_ref ? existing("triggers", changes.trigger_ref) : draft.trigger_ref,
          action_ref: changes.action_ref ? existing("actions", changes.action_ref) : draft.action_ref,
          conditions: changes.conditions ?? changes.criteria ?? draft.conditions,
          owner_identity: isNew ? caller.identity : draft.owner_identity,
        };
        demandDelegation(caller, snapshot, rule.permission_set_refs ?? []);
        refuseProblems(checkRule(rule, snapshot));
        return rule;
      },
    }),
    relatedRoute(api, served, "triggers", (rule, ref) => rule.trigger_ref === ref),
    relatedRoute(api, served, "actions", (rule, ref) => rule.action_ref === ref),
  ];
}
