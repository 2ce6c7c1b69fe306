import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { ExpressionError } from "../../src/expression/error.ts";
import { evaluate } from "../../src/expression/evaluate.ts";
import { functions } from "../../src/expression/functions.ts";
import { parseExpression } from "../../src/expression/parse.ts";
import { compileTemplate } from "../../src/expression/template.ts";
import { parseJson, stringifyJson } from "../../src/platform/json.ts";

const scope = {
  x: {
    list: [10, [20, 21], { id: "c" }],
    text: "héllo😀",
    none: null,
    big: 9007199254740993n,
    "a-b": 1,
    in: 2,
    o: { a: 1, b: 2 },
  },
};
const run = (source, values = scope) => evaluate(parseExpression(source, ["x"]), values);

test.each([
  ["1 + 2 * 3", 7],
  ["(1 + 2) * 3", 9],
  ["10 - 2 - 3", 5],
  ["7 / 2", 3.5],
  ["7 % 4", 3],
  ["-2 * -3", 6],
  ["-x.o.a", -1],
  ["1 + 1 == 2 and not 1 > 2", true],
  ["not 1 == 2", true],
  ["true or false and false", true],
  ["0 or 'text'", true],
  ["false and 1 / 0", false],
  ["true or 1 / 0", true],
  ["1 == '1'", false],
  ["2.0 == 2", true],
  ["[1, [2]] == [1, [2]]", true],
  ["x.o == merge(x.o, x.o)", true],
  ["'a' + \"b\"", "ab"],
  ["[1] + [2]", [1, 2]],
  ["2 in [1, 2]", true],
  ["3 not in [1, 2]", true],
  ["'a' in x.o", true],
  ["'ll' in x.text", true],
  ["'2026-01-02' > '2026-01-01'", true],
  ["x.list.0", 10],
  ["x.list.1.1", 21],
  ["x.list[-1].id", "c"],
  ["x['a-b'] + x.in", 3],
  ["x.missing.deeper[3]", null],
  ["x.constructor", null],
  ["x.list.length", null],
  ["x.big + 1", 9007199254740994n],
  ["x.big - 9007199254740992", 1],
  ["x.big == 9007199254740992", false],
  ["9007199254740991 + 2", 9007199254740993n],
  [
    "[bool(null), bool(0), bool(''), bool([]), bool(merge(x.o, x.o)), bool('0')]",
    [false, false, false, false, true, true],
  ],
  [
    "[string(1.5), string([1]), number(' 10 '), int('7.9'), int(-7.9), number('9007199254740993')]",
    ["1.5", "[1]", 10, 7, -7, 9007199254740993n],
  ],
  [
    "[type_of(true), type_of(1), type_of(''), type_of([]), type_of(x), type_of(null)]",
    ["bool", "number", "string", "array", "object", "null"],
  ],
  ["[length(x.text), length(x.o), keys(x.o), values(x.o)]", [6, 2, ["a", "b"], [1, 2]]],
  [
    "[abs(-2), floor(1.7), ceil(1.2), round(2.5), round(-2.5), sum([1, 2.5]), min(1, 2), max(1, 2)]",
    [2, 1, 2, 3, -3, 3.5, 1, 2],
  ],
  ["[lower('A'), upper('é'), trim(' a '), reversed('a😀'), reversed([1, 2])]", ["a", "É", "a", "😀a", [2, 1]]],
  [
    "[sort([10, 9]), sort(['b', 'a']), unique([1, '1', 1, [2], [2]]), flat([[1], 2, [[3]]])]",
    [
      [9, 10],
      ["a", "b"],
      [1, "1", [2]],
      [1, 2, [3]],
    ],
  ],
  ["[split('a,b', ','), join(['a', 1], '-'), replace('a.a', 'a', '$&')]", [["a", "b"], "a-1", "$&.$&"]],
  [
    "[starts_with('ab', 'a'), ends_with('ab', 'a'), match('^\\d+$', '42'), contains([1], 1)]",
    [true, false, true, true],
  ],
  ["[index_of([5, 6], 6), index_of('ab', 'x'), count('banana', 'a'), count([1, 1], 1)]", [1, -1, 3, 2]],
  [
    "[zip([1, 2], ['a']), chunks([1, 2, 3], 2), slice('hello', 1, -1), slice([1, 2], 1), range(2), range(1, 3)]",
    [[[1, "a"]], [[1, 2], [3]], "ell", [2], [0, 1], [1, 2]],
  ],
])("%s", (source, expected) => expect(run(source)).toEqual(expected));

test.each([
  ["1 / 0", "division by zero"],
  ["'10' > 9", "cannot compare text with a number"],
  ["'10' > '9'", "written as text"],
  ["x.none > 0", "missing field"],
  ["'a' + 1", "convert with string()"],
  ["upper(1)", "upper(): it needs text"],
  ["range(1e9)", "at most"],
  ["x.a = 1", "compare with =="],
  ["x.a | upper", "there are no filters"],
  ["level > 1", "unknown name 'level'"],
  ["shout(1)", "unknown function 'shout'"],
  ["min(1)", "takes 2 arguments"],
  ["match('(', 'a')", "invalid regular expression"],
  ["'open", "never closed"],
  ["1 +", "expected a value at the end"],
  ["1 2", "expected an operator at position 3"],
  [`${"(".repeat(100)}1${")".repeat(100)}`, "nested"],
])("%s is an error", (source, message) => expect(() => run(source)).toThrow(message));

test("a pattern that makes a backtracking engine hang is harmless", () => {
  expect(run("match('^(a+)+$', x)", { x: `${"a".repeat(50_000)}!` })).toBe(false);
});

test("any run of tokens gives a JSON value or an ExpressionError", () => {
  const token = fc.constantFrom(
    ..."x x.list x.big x.text . , ( ) [ ] + - * / % == < in not and or 0 2 1e308 'a' '' null true".split(" "),
    "range(",
    "length(",
    "sum(",
  );
  const succeeds = (source, values) => {
    try {
      const value = run(source, values);
      expect(stringifyJson(parseJson(stringifyJson(value)))).toBe(stringifyJson(value));
    } catch (error) {
      expect(error).toBeInstanceOf(ExpressionError);
    }
  };
  fc.assert(
    fc.property(fc.array(token, { maxLength: 8 }), (tokens) => succeeds(tokens.join(" "))),
    { numRuns: 3000 },
  );
  const call = fc
    .constantFrom(...functions)
    .map(([name, { arity }]) => `${name}(${["x.0", "x.1", "x.2"].slice(0, arity[1])})`);
  fc.assert(
    fc.property(call, fc.array(fc.jsonValue({ maxDepth: 2 }), { minLength: 3, maxLength: 3 }), (source, x) =>
      succeeds(source, { x }),
    ),
    { numRuns: 3000 },
  );
});

test("integer arithmetic agrees with BigInt, however it is bracketed", () => {
  const { tree } = fc.letrec((tie) => ({
    tree: fc.oneof(
      { maxDepth: 4 },
      fc.bigInt(0n, 10n ** 20n).map((value) => ({ source: String(value), value })),
      fc.tuple(tie("tree"), fc.constantFrom("+", "-", "*"), tie("tree")).map(([a, operator, b]) => ({
        source: `(${a.source} ${operator} ${b.source})`,
        value: { "+": a.value + b.value, "-": a.value - b.value, "*": a.value * b.value }[operator],
      })),
    ),
  }));
  fc.assert(fc.property(tree, ({ source, value }) => BigInt(run(source)) === value));
});

describe("templates", () => {
  const compile = (value, problems = []) => compileTemplate(value, ["x"], problems, ["p"]);

  test("a lone placeholder yields any value unchanged, and never renders it again", () => {
    const tricky = fc.constantFrom("{{ 55 }}", "{{", "}}", "007", "{{ x }}");
    fc.assert(
      fc.property(fc.oneof(fc.jsonValue(), tricky), (x) => {
        expect(compile({ a: ["{{ x }}"] }).render({ x })).toEqual({ a: [x] });
      }),
    );
    fc.assert(
      fc.property(fc.oneof(fc.string(), tricky), (x) => compile("<{{ x }}|{{x}}>").render({ x }) === `<${x}|${x}>`),
    );
  });

  test("within text, null is empty and containers are JSON", () => {
    expect(compile("{{ x.none }}|{{ x.o }}|{{ x.big }}|{{ false }}").render(scope)).toBe(
      '|{"a":1,"b":2}|9007199254740993|false',
    );
  });

  test("braces in quotes are text", () => {
    expect(compile("{{ '{{' }} a {{ '}}' }} }}").render(scope)).toBe("{{ a }} }}");
  });

  test("every broken placeholder is reported with its place", () => {
    const problems = [];
    compile({ a: "{{ x.", b: ["fine", "{{ y }}"] }, problems);
    expect(problems).toEqual([
      { path: ["p", "a"], message: expect.stringContaining("never closed") },
      { path: ["p", "b", 1], message: expect.stringContaining("unknown name 'y'") },
    ]);
  });
});
