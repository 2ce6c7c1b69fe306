import type { Finding } from "../../expression/condition.ts";
import type { Scope } from "../../expression/evaluate.ts";
import type { Config } from "../../platform/config/settings.ts";
import { messageOf } from "../../platform/errors.ts";
import { valueAt } from "../../platform/json.ts";
import { refuseProblems } from "../../platform/shapes.ts";
import { reveal } from "../catalog/secrets.ts";
import { derived, getRow, isEnabled, type Rule, type Snapshot } from "../catalog/snapshot.ts";
import { tooDeep } from "../executions/depth.ts";
import { type NewExecution, prepareExecution } from "../executions/prepare.ts";
import { Masker } from "../secrets/masker.ts";
import { redactedPaths } from "../secrets/redaction.ts";
import type { Vault } from "../secrets/vault.ts";
import { checkEventUse } from "./check.ts";
import { compileRule } from "./compile.ts";
import { describeFinding } from "./reasons.ts";
import { renderForPack } from "./render.ts";
import { RuleIndex } from "./rule-index.ts";
import { type EventFacts, eventScope, type PackFacts, packFacts, ruleScope, secretsRead } from "./scope.ts";

/** A rule that matched an event: its execution, or why there can be none. */
export type Firing = { rule: Rule } & ({ execution: NewExecution } | { error: string });

/** A rule whose condition could not be judged on an event, or whose execution could not be made. */
export interface RuleError {
  rule_ref: string;
  reason: string;
}

export interface Verdict {
  holds: boolean;
  /** With the pack's secrets masked. */
  findings: Finding[];
}

export function judge(rule: Parameters<typeof compileRule>[0], scope: Scope, pack: PackFacts): Verdict {
  const findings: Finding[] = [];
  const holds = compileRule(rule).condition.holds(scope, findings);
  if (pack.secrets.length === 0) return { holds, findings };
  const mask = (finding: Finding): Finding => {
    const masker = maskerOf(pack);
    if ("expression" in finding)
      return { ...finding, actual: secretsRead(finding.reads, pack).length > 0 ? finding.holds : finding.actual };
    return { ...finding, actual: masker.value(finding.actual), expected: masker.value(finding.expected) };
  };
  return { holds, findings: findings.map(mask) };
}

const maskerOf = derived(({ secrets }: PackFacts) => new Masker(secrets.map(({ value }) => value)));

const rulesByTrigger = derived((rules: Snapshot["rules"]) => {
  const grouped = new Map<string, { rules: Rule[]; index?: RuleIndex<Rule> }>();
  for (const rule of rules.values()) {
    if (!rule.enabled) continue;
    if (!grouped.has(rule.trigger_ref)) grouped.set(rule.trigger_ref, { rules: [] });
    grouped.get(rule.trigger_ref)?.rules.push(rule);
  }
  return grouped;
});

/** Puts events to the rules. It reads no database and no clock. */
export class Matcher {
  private readonly vault: Vault;
  private readonly config: Config;

  constructor(vault: Vault, config: Config) {
    this.vault = vault;
    this.config = config;
  }

  /** Whatever goes wrong with one rule is recorded, and the others go on. */
  match(snapshot: Snapshot, event: EventFacts, only: Rule | undefined): { firings: Firing[]; errors: RuleError[] } {
    const firings: Firing[] = [];
    const errors: RuleError[] = [];
    for (const rule of only ? [only] : this.candidates(snapshot, event)) {
      if (!isEnabled(snapshot, rule)) continue;
      let matched = false;
      try {
        const pack = packFacts(this.vault, snapshot.packs.get(rule.pack_ref ?? ""));
        const scope = ruleScope(event, rule, pack);
        const { holds, findings } = judge(reveal(this.vault, rule), scope, pack);
        matched = holds;
        const failed = findings.find(({ error }) => error !== undefined);
        const loop = holds && tooDeep(event.depth, this.config["limits.chain_depth"]);
        if (loop) throw new Error(loop);
        if (holds) firings.push({ rule, execution: this.execution(snapshot, rule, scope) });
        else if (failed) errors.push({ rule_ref: rule.ref, reason: describeFinding(failed, scope) });
      } catch (error) {
        if (matched) firings.push({ rule, error: messageOf(error) });
        errors.push({ rule_ref: rule.ref, reason: messageOf(error) });
      }
    }
    return { firings, errors };
  }

  private candidates(snapshot: Snapshot, event: EventFacts): Rule[] {
    const group = rulesByTrigger(snapshot.rules).get(event.trigger_ref);
    if (!group) return [];
    group.index ??= new RuleIndex(group.rules, (rule) => reveal(this.vault, rule));
    return group.index.candidates(eventScope(event));
  }

  private execution(snapshot: Snapshot, rule: Rule, scope: Scope): NewExecution {
    const action = getRow(snapshot, "actions", rule.action_ref);
    const logic = reveal(this.vault, rule);
    // The action may have changed since the rule was saved.
    refuseProblems(checkEventUse(action.param_schema, logic));
    const { values, madeFromSecrets } = renderForPack(
      snapshot,
      this.vault,
      rule.pack_ref,
      compileRule(logic).parameters,
      scope,
    );
    // What the rule keeps sealed stays a secret, whatever the action's schema says today.
    for (const path of rule.secrets ? redactedPaths(rule.action_params) : [])
      madeFromSecrets[String(path[0])]?.push(valueAt(values, path) ?? null);
    return prepareExecution(snapshot, this.vault, action, {
      parameters: values,
      madeFromSecrets,
      defaultTimeout: this.config["worker.task_timeout"],
      permission_set_refs: rule.permission_set_refs,
      executor: rule.owner_identity,
    });
  }
}
