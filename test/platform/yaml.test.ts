import { expect, test } from "vitest";
import { parseYamlFile } from "../../src/platform/yaml.ts";

const CLEAN = "# café\nname: é\nbig: 9007199254740993\nlist:\n  - a\n  - |\n    two\n    lines\n";
const utf16 = (text) => Buffer.from(text, "utf16le");

test.each([
  ["a byte-order mark", Buffer.from(`\ufeff${CLEAN}`)],
  ["CRLF", Buffer.from(CLEAN.replaceAll("\n", "\r\n"))],
  ["CR", Buffer.from(CLEAN.replaceAll("\n", "\r"))],
  ["UTF-16", utf16(`\ufeff${CLEAN}`)],
  ["UTF-16 big-endian", utf16(`\ufeff${CLEAN}`).swap16()],
  ["UTF-16 without a mark", utf16(CLEAN)],
  ["document markers", Buffer.from(`${CLEAN}---\n`)],
])("a file with %s reads as a clean one", (_, bytes) => {
  const file = parseYamlFile(bytes);
  expect(file.value).toEqual({ name: "é", big: 9007199254740993n, list: ["a", "two\nlines\n"] });
  expect([file.lineOf(["list", 1]), file.lineOf(["big", "absent"])]).toEqual([6, 3]);
});

test.each([
  [Buffer.from("a: 1\nb: caf\xe9\n", "latin1"), 2, "save it as UTF-8"],
  ["a: 1\nb: {{ event.payload.x }}\n", 2, "must be quoted"],
  ["a:\u00a01\nb: 2\n", 1, "line 1 has a no-break space"],
  ["```yaml\na: 1\n```\n", 1, "Markdown"],
  ["a: 1\na: 2\n", 2, "unique"],
  ["a:\n\tb: 1\n", 2, "Tabs"],
  ["a: 1\n---\nb: 2\n", 2, "a second YAML document"],
  ["a: &x [*x]\n", 1, "nested"],
  [
    `a: &a [1,1,1,1,1,1,1,1,1]\n${[..."bcdefgh"].map((name, i) => `${name}: &${name} [${Array(9).fill(`*${"abcdefg"[i]}`)}]\n`).join("")}`,
    1,
    "alias",
  ],
])("a broken file names its line and cause (%#)", (text, line, message) => {
  expect(parseYamlFile(Buffer.from(text)).errors).toEqual([{ line, message: expect.stringContaining(message) }]);
});
