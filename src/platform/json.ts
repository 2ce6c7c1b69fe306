import { parse as parseLossless } from "lossless-json";

/** A JSON value. Integers that a double cannot hold exactly are bigints. */
export type Json = null | boolean | number | bigint | string | Json[] | JsonObject;
export type JsonObject = { [key: string]: Json };
export type JsonPath = readonly (string | number)[];

export const MAX_JSON_DEPTH = 128;
const MAX_INTEGER_DIGITS = 1000;
const MAY_LOSE_DIGITS = /\d{16}/;

export function isObject(value: unknown): value is JsonObject {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

export function isNumeric(value: unknown): value is number | bigint {
  return typeof value === "number" || typeof value === "bigint";
}

/** Every integer has one representation, so that `===` compares them. */
export function narrowInteger(value: bigint): number | bigint {
  return value >= Number.MIN_SAFE_INTEGER && value <= Number.MAX_SAFE_INTEGER ? Number(value) : value;
}

export function parseNumber(text: string): number | bigint {
  if (!/^-?\d+$/.test(text)) return Number(text);
  if (text.length > MAX_INTEGER_DIGITS) throw new RangeError(`an integer has more than ${MAX_INTEGER_DIGITS} digits`);
  return text.length < 16 ? Number(text) : narrowInteger(BigInt(text));
}

/** Parses JSON that this program wrote. For anything from outside, use `parseForeignJson`. */
export function parseJson(text: string): Json {
  if (!MAY_LOSE_DIGITS.test(text)) return JSON.parse(text);
  return parseLossless(text, undefined, { parseNumber, onDuplicateKey: ({ newValue }) => newValue }) as Json;
}

export function parseForeignJson(text: string): Json {
  // The native parser goes first: it words syntax errors better, and deep nesting cannot overflow its stack.
  const value: Json = JSON.parse(text);
  const exact = MAY_LOSE_DIGITS.test(text);
  checkLimits(value, { finite: !exact });
  if (!exact) return value;
  const lossless = parseJson(text);
  checkLimits(lossless);
  return lossless;
}

/** Refuses what could not be stored and read back unchanged. */
export function checkLimits(value: Json, { finite = true } = {}, depth = 0): void {
  if (typeof value === "number" && finite && !Number.isFinite(value)) {
    throw new RangeError("a number is too large to hold; send it as text");
  }
  if (typeof value !== "object" || value === null) return;
  if (depth >= MAX_JSON_DEPTH) throw new RangeError(`it is nested more than ${MAX_JSON_DEPTH} levels deep`);
  for (const item of Array.isArray(value) ? value : Object.values(value)) checkLimits(item, { finite }, depth + 1);
}

export function stringifyJson(value: unknown, indent = 0): string {
  try {
    return JSON.stringify(value, null, indent);
  } catch {
    // Node 20 cannot emit raw JSON, so each bigint passes as a string that no data can contain.
    const mark = crypto.randomUUID();
    const marked = JSON.stringify(value, (_, item) => (typeof item === "bigint" ? `${mark}${item}` : item), indent);
    return marked.replace(new RegExp(`"${mark}(-?\\d+)"`, "g"), "$1");
  }
}

/** A value as it reads inside longer text: null is empty and containers are JSON. */
export function toText(value: Json): string {
  if (value === null) return "";
  return typeof value === "object" ? stringifyJson(value) : String(value);
}

export function jsonEquals(a: Json, b: Json): boolean {
  if (isNumeric(a) && isNumeric(b)) return a <= b && a >= b;
  if (Array.isArray(a)) {
    return Array.isArray(b) && a.length === b.length && a.every((item, index) => jsonEquals(item, b[index] ?? null));
  }
  if (!isObject(a) || !isObject(b)) return a === b;
  const entries = Object.entries(a);
  return (
    entries.length === Object.keys(b).length &&
    entries.every(([key, item]) => Object.hasOwn(b, key) && jsonEquals(item, b[key] ?? null))
  );
}

/** One step into a value. Inherited properties are invisible, and negative indexes count from the end. */
export function childOf(value: Json | undefined, key: string | number): Json | undefined {
  if (Array.isArray(value)) return /^-?\d+$/.test(String(key)) ? value.at(Number(key)) : undefined;
  return isObject(value) && Object.hasOwn(value, key) ? value[key] : undefined;
}

export function valueAt(value: Json | undefined, path: JsonPath): Json | undefined {
  return path.reduce(childOf, value);
}

/** A copy with the value at an existing or new last step replaced. */
export function withValueAt(value: Json | undefined, path: JsonPath, replacement: Json): Json {
  const [key, ...rest] = path;
  if (key === undefined) return replacement;
  const child = withValueAt(childOf(value, key), rest, replacement);
  if (Array.isArray(value)) return value.with(Number(key), child);
  return { ...(isObject(value) ? value : {}), [key]: child };
}

export function mapValues<T, U>(object: Record<string, T>, map: (value: T, key: string) => U): Record<string, U> {
  return Object.fromEntries(Object.entries(object).map(([key, value]) => [key, map(value, key)]));
}

export function formatPath(path: JsonPath): string {
  return path.map((key, index) => (typeof key === "number" ? `[${key}]` : index === 0 ? key : `.${key}`)).join("");
}

/** A short rendering for messages. */
export function preview(value: unknown, length = 80): string {
  const text = stringifyJson(value) ?? "nothing";
  return text.length > length ? `${text.slice(0, length - 1)}…` : text;
}
