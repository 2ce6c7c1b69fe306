import type { Finding } from "../../expression/condition.ts";
import type { Queryable } from "../../platform/db/connect.ts";
import { definitionsAt, type Past } from "../catalog/history.ts";
import { reveal } from "../catalog/secrets.ts";
import { type Event, firingsOf } from "../events/queries.ts";
import type { Vault } from "../secrets/vault.ts";
import { judge } from "./match.ts";
import { describeFinding } from "./reasons.ts";
import { packFacts, ruleScope } from "./scope.ts";

export interface Explanation {
  rule_ref: string;
  outcome: "fired" | "not_matched" | "disabled" | "error";
  reason: string;
  conditions: Finding[];
  execution: number | null;
}

/** What each rule of the event's trigger made of it, by evaluating the rules again as they stood then. */
export async function explainEvent(db: Queryable, vault: Vault, event: Event): Promise<Explanation[]> {
  const rules = await definitionsAt(db, "rules", event.revision, { trigger_ref: event.trigger_ref });
  const refs = [...new Set(rules.flatMap(({ pack_ref }) => pack_ref ?? []))];
  const packs = await definitionsAt(db, "packs", event.revision, { refs });
  const firings = await firingsOf(db, event.id);

  const explain = (rule: Past<"rules">): Omit<Explanation, "rule_ref" | "execution"> => {
    const pack = packs.find(({ ref }) => ref === rule.pack_ref);
    if (!rule.enabled || pack?.enabled === false) {
      return { outcome: "disabled", reason: `${rule.enabled ? "Its pack" : "The rule"} was disabled`, conditions: [] };
    }
    if (event.rule_ref && event.rule_ref !== rule.ref) {
      return {
        outcome: "not_matched",
        reason: `The event was aimed at the rule ${event.rule_ref} alone`,
        conditions: [],
      };
    }
    const facts = packFacts(vault, pack);
    const scope = ruleScope(event, rule, facts);
    const { findings: conditions } = judge(reveal(vault, rule), scope, facts);
    const firing = firings.find(({ rule_ref }) => rule_ref === rule.ref);
    if (firing?.error) return { outcome: "error", reason: `It matched, but nothing ran: ${firing.error}`, conditions };
    if (firing) return { outcome: "fired", reason: `It matched and requested ${rule.action_ref}`, conditions };
    const unmet = conditions.filter(({ holds }) => !holds);
    const failed = unmet.some((finding) => "expression" in finding && finding.error);
    const reason =
      unmet.map((finding) => describeFinding(finding, scope)).join("; ") || "Its conditions can never hold";
    return { outcome: failed ? "error" : "not_matched", reason, conditions };
  };
  return rules.map((rule) => ({
    rule_ref: rule.ref,
    ...explain(rule),
    execution: firings.find(({ rule_ref }) => rule_ref === rule.ref)?.execution ?? null,
  }));
}
