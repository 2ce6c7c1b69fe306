import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Ajv } from "ajv";
import { expect, test } from "vitest";
import { parse } from "yaml";
import { editorSchemas } from "../../src/domain/authoring/editor-schemas.ts";
import { writeStarterPack } from "../../src/domain/authoring/starter-pack.ts";
import { ROOT } from "../support/attune.ts";
import { tempDir } from "../support/scratch.ts";

const FOLDER = join(ROOT, "schemas");
const shipped = (name) => JSON.parse(readFileSync(join(FOLDER, name), "utf8"));
const ajv = new Ajv({ strict: false });
const errorsOf = (kind, value) => (ajv.validate(shipped(`${kind}.json`), value) ? "" : ajv.errorsText());

test("schemas/ is current; to renew it, run this with UPDATE_SCHEMAS=1, and then npm run format", () => {
  const schemas = editorSchemas();
  if (process.env.UPDATE_SCHEMAS) {
    mkdirSync(FOLDER, { recursive: true });
    for (const [name, schema] of schemas) writeFileSync(join(FOLDER, name), JSON.stringify(schema));
  }
  expect(new Map(readdirSync(FOLDER).map((name) => [name, shipped(name)]))).toEqual(schemas);
});

test("the shipped packs and a new one are valid", () => {
  const starter = join(tempDir(), "demo");
  writeStarterPack("demo", "node", starter);
  const packs = [starter, ...readdirSync(join(ROOT, "packs")).map((name) => join(ROOT, "packs", name))];
  const files = packs.flatMap((pack) =>
    readdirSync(pack, { recursive: true, encoding: "utf8" })
      .filter((file) => file.endsWith(".yaml"))
      .map((file) => [join(pack, file), file.replace(/s?\/.*|\.yaml/, "").replace(/ie$/, "y")]),
  );
  expect(files.length).toBeGreaterThan(40);
  for (const [file, kind] of files) expect(errorsOf(kind, parse(readFileSync(file, "utf8"))), file).toBe("");
});

test("they take other spellings, and refuse misspelt keys and keywords", () => {
  expect(errorsOf("sensor", { ref: "a", entrypoint: "a.sh", trigger_type: "t" })).toBe("");
  expect(errorsOf("sensor", { ref: "a", trigger_type: "t" })).toContain("entry_point");
  expect(errorsOf("action", { ref: "a", entry_piont: "a.sh" })).toContain("additional properties");
  expect(errorsOf("action", { ref: "a", output_format: "jsno" })).toContain("allowed values");
});
