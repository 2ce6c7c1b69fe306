import type { Finding } from "../../expression/condition.ts";
import type { Scope } from "../../expression/evaluate.ts";
import { looksNumeric } from "../../expression/values.ts";
import { formatPath, isNumeric, type Json, preview, valueAt } from "../../platform/json.ts";

function isNumberAgainstText(a: Json, b: Json): boolean {
  return isNumeric(a) && typeof b === "string" && looksNumeric(b);
}

/** Why a comparison or expression did not hold, in plain words. Secrets must have been masked in it. */
export function describeFinding(finding: Finding, scope: Scope): string {
  if ("expression" in finding) {
    const missing = finding.reads.filter((path) => valueAt(scope, path) === undefined).map(formatPath);
    const outcome = finding.error ? `failed: ${finding.error}` : `gave ${preview(finding.actual)}`;
    return `'${finding.expression}' ${outcome}${missing.length > 0 ? ` (missing: ${[...new Set(missing)].join(", ")})` : ""}`;
  }
  const { field, operator, expected, actual, missing, error } = finding;
  const condition = `'${field} ${operator} ${preview(expected)}'`;
  if (missing) return `${condition} does not hold: the field ${field} is missing from the event`;
  const compares = ["equals", "greater_than", "less_than"].includes(operator);
  if (compares && (isNumberAgainstText(actual, expected) || isNumberAgainstText(expected, actual))) {
    return `${condition} does not hold: ${field} is ${preview(actual)}, and a number is never compared with text; use an expression with number()`;
  }
  return `${condition} does not hold: ${field} is ${preview(actual)}${error ? `, and ${error}` : ""}`;
}
