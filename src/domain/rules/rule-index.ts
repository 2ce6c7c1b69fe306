import { firstAt } from "../../expression/condition.ts";
import type { Scope } from "../../expression/evaluate.ts";
import type { JsonPath } from "../../platform/json.ts";
import { compileRule, type RuleLogic } from "./compile.ts";

interface FieldIndex<R> {
  candidates: JsonPath[];
  byValue: Map<unknown, R[]>;
}

/** The rules of one trigger, filed under an equality that each needs, so that an event meets only those it may match. */
export class RuleIndex<R extends { id: number }> {
  private readonly unindexed: R[] = [];
  private readonly fields = new Map<string, FieldIndex<R>>();

  constructor(rules: R[], logicOf: (rule: R) => RuleLogic) {
    const options = rules.map((rule) => ({
      rule,
      equalities: compileRule(logicOf(rule))
        .condition.requirements.filter(({ candidates }) =>
          candidates.every(([root]) => root === "event" || root === "payload"),
        )
        .map((equality) => ({
          ...equality,
          field: JSON.stringify(equality.candidates),
          key: JSON.stringify(equality),
        })),
    }));
    const shared = new Map<string, number>();
    for (const { key } of options.flatMap(({ equalities }) => equalities)) shared.set(key, (shared.get(key) ?? 0) + 1);

    for (const { rule, equalities } of options) {
      // The equality that the fewest other rules share tells them apart best.
      const [best] = equalities.toSorted((a, b) => (shared.get(a.key) ?? 0) - (shared.get(b.key) ?? 0));
      if (!best) {
        this.unindexed.push(rule);
        continue;
      }
      const index = this.fields.get(best.field) ?? { candidates: best.candidates, byValue: new Map() };
      this.fields.set(best.field, index);
      if (!index.byValue.has(best.value)) index.byValue.set(best.value, []);
      index.byValue.get(best.value)?.push(rule);
    }
  }

  /** In the order in which the rules were made. */
  candidates(scope: Scope): R[] {
    const found = [...this.fields.values()].flatMap(
      ({ candidates, byValue }) => byValue.get(firstAt(scope, candidates)) ?? [],
    );
    return [...this.unindexed, ...found].sort((a, b) => a.id - b.id);
  }
}
