import { execFileSync, spawnSync } from "node:child_process";
import { cpSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { ROOT } from "./support/attune.ts";
import { tempDir, writeFiles } from "./support/scratch.ts";

const binary = (name) => join(ROOT, "node_modules/.bin", name);

test("the linter refuses imports that go up, across roles or in a circle, and no others", () => {
  const importing = (path) => `import { a } from "${path}";\n\nexport const b = a;\n`;
  const forbidden = {
    "src/platform/up.ts": importing("../domain/x/a.ts"),
    "src/expression/impure.ts": importing("../platform/log.ts"),
    "src/domain/x/up.ts": importing("../../roles/api/a.ts"),
    "src/roles/api/across.ts": importing("../worker/a.ts"),
    "src/roles/sensor/up.ts": importing("../../serve/a.ts"),
    "src/roles/worker/database.ts": importing("../../platform/db/connect.ts"),
    "src/domain/x/one.ts": 'import { two } from "./two.ts";\n\nexport const one = () => two;\n',
    "src/domain/x/two.ts": 'import { one } from "./one.ts";\n\nexport const two = () => one;\n',
  };
  const allowed = {
    "src/expression/fine.ts": importing("../platform/json.ts"),
    "src/roles/api/fine.ts": importing("../../domain/workers/a.ts"),
  };
  const project = writeFiles({ ...forbidden, ...allowed });
  cpSync(join(ROOT, "biome.json"), join(project, "biome.json"));
  const { stdout } = spawnSync(binary("biome"), ["lint", "--vcs-enabled=false", "--reporter=github"], {
    cwd: project,
    encoding: "utf8",
  });
  const flagged = [
    ...stdout.matchAll(/::error title=\S*(?:noRestrictedImports|noImportCycles),file=[^,]*?(src\/[^,]+)/g),
  ].map(([, file]) => file);
  expect(flagged.sort()).toEqual(Object.keys(forbidden).sort());
});

test("the migrations describe the tables as they are", () => {
  const project = tempDir();
  cpSync(join(ROOT, "drizzle"), join(project, "drizzle"), { recursive: true });
  const args = ["generate", "--dialect=postgresql", `--schema=${ROOT}/src/domain/*/tables.ts`, "--out=drizzle"];
  expect(execFileSync(binary("drizzle-kit"), args, { cwd: project, encoding: "utf8" })).toContain("No schema changes");
  expect(readdirSync(join(project, "drizzle"))).toEqual(readdirSync(join(ROOT, "drizzle")));
});
