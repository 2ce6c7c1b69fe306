import fc from "fast-check";
import { expect, test } from "vitest";
import { narrowInteger, parseForeignJson, stringifyJson } from "../../src/platform/json.ts";

test("any value, with integers of any size, survives a round trip", () => {
  const value = fc.tuple(
    fc.jsonValue(),
    fc.bigInt().map(narrowInteger),
    fc.string({ unit: "binary" }),
    fc.string({ unit: fc.constantFrom("\\", '"', "12345678901234567890", ",") }),
    fc.bigInt().map(narrowInteger),
  );
  fc.assert(
    fc.property(value, (parts) => stringifyJson(parseForeignJson(stringifyJson(parts))) === stringifyJson(parts)),
  );
});

test("the exact parser reads odd objects as the native one does", () => {
  const text = '{"__proto__":{"a":1},"k":1,"k":2,"isLosslessNumber":true,"n":12345678901234567890}';
  expect(stringifyJson(parseForeignJson(text))).toBe(text.replace('"k":1,', ""));
});

test.each([
  ["[1e999]", "too large"],
  [`[${"9".repeat(1001)}]`, "more than 1000 digits"],
  ["[".repeat(100_000) + "]".repeat(100_000), "nested more than 128"],
])("what could not be stored unchanged is refused (%#)", (text, message) =>
  expect(() => parseForeignJson(text)).toThrow(message),
);
