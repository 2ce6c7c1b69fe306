import { existsSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";

function findRoot(directory: string): string {
  const found = existsSync(join(directory, "package.json")) || dirname(directory) === directory;
  return found ? directory : findRoot(dirname(directory));
}

/** The folder that holds this program's package.json, migrations and bundled packs. */
export const installRoot: string = findRoot(dirname(fileURLToPath(import.meta.url)));

export const version: string = JSON.parse(readFileSync(join(installRoot, "package.json"), "utf8")).version;
