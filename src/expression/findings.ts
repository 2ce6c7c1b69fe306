import { formatPath, type Json, type JsonPath, stringifyJson, valueAt } from "../platform/json.ts";
import { ExpressionError } from "./error.ts";
import { evaluate, type Scope } from "./evaluate.ts";
import { asPath, type Expression, pathsRead } from "./parse.ts";
import { isTruthy } from "./values.ts";

/** How one comparison came out. Anything else that is judged for truth is compared with `true`. */
export interface Finding {
  /** The part of an expression that it is, if it comes from one. */
  expression?: string;
  field: string;
  operator: string;
  expected: Json;
  actual: Json;
  holds: boolean;
  error?: string;
  missing: boolean;
  /** The paths that it read and did not find. */
  absent: JsonPath[];
  /** The paths that each side was worked out from. */
  reads: { expected: JsonPath[]; actual: JsonPath[] };
}

export interface Account {
  holds: boolean;
  /** Every comparison, also those that evaluation would have skipped. */
  findings: Finding[];
  /** Those because of which it does not hold. */
  blamed: Finding[];
}

export function accountOf(finding: Finding): Account {
  return { holds: finding.holds, findings: [finding], blamed: finding.holds ? [] : [finding] };
}

export function combine(kind: "all" | "any", parts: Account[]): Account {
  const holds = kind === "all" ? parts.every((part) => part.holds) : parts.some((part) => part.holds);
  const blamed = holds ? [] : parts.flatMap((part) => part.blamed);
  // In `x != null and x > 5` the first part is there to keep the second from failing.
  const guarded = kind === "all" ? (parts.find((part) => !part.holds)?.blamed ?? []) : blamed;
  return {
    holds,
    findings: parts.flatMap(({ findings }) => findings),
    blamed: blamed.filter((each) => !each.error || guarded.includes(each)),
  };
}

export function formatExpression(expression: Expression): string {
  const inner = (part: Expression): string =>
    ["binary", "not"].includes(part.kind) ? `(${formatExpression(part)})` : formatExpression(part);
  const path = asPath(expression);
  if (path) return formatPath(path);
  switch (expression.kind) {
    case "literal":
      return stringifyJson(expression.value);
    case "list":
      return `[${expression.items.map(formatExpression).join(", ")}]`;
    case "call":
      return `${expression.name}(${expression.args.map(formatExpression).join(", ")})`;
    case "step":
      return `${inner(expression.target)}[${formatExpression(expression.key)}]`;
    case "binary":
      return `${inner(expression.left)} ${expression.operator} ${inner(expression.right)}`;
    case "name":
      return expression.name;
    default:
      return `${expression.kind === "not" ? "not " : "-"}${inner(expression.operand)}`;
  }
}

const MIRRORED: Record<string, string | undefined> = {
  "==": "==",
  "!=": "!=",
  "<": ">",
  "<=": ">=",
  ">": "<",
  ">=": "<=",
  in: "contains",
};
const TRUE: Expression = { kind: "literal", value: true };

/** The side that is looked at, how, and what it is held against. */
function sidesOf(expression: Expression): [subject: Expression, operator: string, standard: Expression] {
  if (expression.kind === "not") {
    const [subject, operator, standard] = sidesOf(expression.operand);
    return standard === TRUE
      ? [subject, "is", { kind: "literal", value: false }]
      : [subject, `not ${operator}`, standard];
  }
  if (expression.kind === "call" && ["starts_with", "ends_with", "contains", "match"].includes(expression.name)) {
    const [first = TRUE, second = TRUE] = expression.args;
    return expression.name === "match" ? [second, "matches", first] : [first, expression.name, second];
  }
  const mirrored = expression.kind === "binary" && MIRRORED[expression.operator];
  if (!mirrored) return [expression, "is", TRUE];
  const { left, operator, right } = expression;
  const readsEvent = (side: Expression): boolean =>
    pathsRead(side).some(([root]) => root === "event" || root === "payload");
  return !readsEvent(left) && readsEvent(right) ? [right, mirrored, left] : [left, operator, right];
}

export function absentPaths(paths: JsonPath[], scope: Scope): JsonPath[] {
  return paths.filter((path) => valueAt(scope, path) === undefined);
}

/** Takes an expression apart at `and` and `or`, and judges each comparison by itself. */
export function accountFor(expression: Expression, scope: Scope): Account {
  if (expression.kind === "binary" && (expression.operator === "and" || expression.operator === "or")) {
    return combine(
      expression.operator === "and" ? "all" : "any",
      [expression.left, expression.right].map((side) => accountFor(side, scope)),
    );
  }
  const attempt = (part: Expression): { value: Json; error?: string } => {
    try {
      return { value: evaluate(part, scope) };
    } catch (error) {
      if (!(error instanceof ExpressionError)) throw error;
      return { value: null, error: error.message };
    }
  };
  const [subject, operator, standard] = sidesOf(expression);
  const { value, error } = attempt(expression);
  const absent = absentPaths(pathsRead(expression), scope);
  return accountOf({
    expression: formatExpression(expression),
    field: formatExpression(subject),
    operator,
    expected: attempt(standard).value,
    actual: attempt(subject).value,
    holds: isTruthy(value),
    error,
    missing: absent.length > 0,
    absent,
    reads: { expected: pathsRead(standard), actual: pathsRead(subject) },
  });
}
