import type { PackFiles } from "./bundle.ts";

export const MANIFEST = "pack.yaml";
export const COMPONENT_FOLDERS = {
  permissionSets: "permission_sets",
  runtimes: "runtimes",
  triggers: "triggers",
  actions: "actions",
  policies: "policies",
  rules: "rules",
  sensors: "sensors",
} as const;
export const UNSUPPORTED_FOLDERS = ["queues", "dashboards", "caches"];

const CLUTTER = new Set([
  ".git",
  ".hg",
  ".svn",
  "__pycache__",
  ".venv",
  ".mypy_cache",
  ".pytest_cache",
  ".ruff_cache",
  ".tox",
  ".DS_Store",
  "__MACOSX",
]);

/** What tools leave in a working copy. macOS adds a `._name` twin of each file to the archives that it makes. */
export function isClutter(name: string): boolean {
  return CLUTTER.has(name) || name.startsWith("._");
}

export function isManifestName(name: string): boolean {
  return /^pack\.ya?ml$/i.test(name);
}

/** Gives `Pack.YML` and `Actions/`, which work on a case-blind disk, the names that the loader looks for. */
export function withStandardNames(files: PackFiles): PackFiles {
  const folders: readonly string[] = [...Object.values(COMPONENT_FOLDERS), "workflows"];
  const renamed: PackFiles = new Map();
  for (const [path, file] of files) {
    const [first = "", ...rest] = path.split("/");
    const inFolder = rest.length > 0 && folders.includes(first.toLowerCase());
    const standard = isManifestName(path) ? MANIFEST : inFolder ? [first.toLowerCase(), ...rest].join("/") : path;
    renamed.set(files.has(standard) ? path : standard, file);
  }
  return renamed;
}
