import { readdir, stat } from "node:fs/promises";
import { join } from "node:path";
import picomatch from "picomatch";
import { codeOf } from "../../platform/errors.ts";

const MAX_ENTRIES = 100_000;
const MAX_PATH_LENGTH = 1000;

export interface FileState {
  size: number;
  modifiedMs: number;
  /** When it was last written, moved here or otherwise touched. Unlike `modifiedMs`, this cannot be set. */
  touchedMs: number;
  /** Differs whenever the content may. */
  signature: string;
}

function absentAsNothing(error: unknown): undefined {
  if (["ENOENT", "ENOTDIR", "ELOOP"].includes(codeOf(error) ?? "")) return undefined;
  throw error;
}

/** The files under a folder that match a glob, by their paths from it. When `path` names a file, that is `.`. */
export async function scanFiles(path: string, glob: string): Promise<Map<string, FileState>> {
  const files = new Map<string, FileState>();
  const note = async (name: string): Promise<void> => {
    const stats = await stat(join(path, name)).catch(absentAsNothing);
    if (!stats?.isFile()) return;
    const { size, mtimeMs, ctimeMs, ino } = stats;
    files.set(name, { size, modifiedMs: mtimeMs, touchedMs: ctimeMs, signature: `${size} ${mtimeMs} ${ino}` });
  };
  if (!(await stat(path).catch(absentAsNothing))?.isDirectory()) {
    await note(".");
    return files;
  }

  const matches = picomatch(glob);
  const depth = glob.includes("**") ? Number.POSITIVE_INFINITY : glob.split("/").length;
  let seen = 0;
  // Links to folders are not followed, so the walk always ends.
  const walk = async (relative: string, level: number): Promise<void> => {
    const entries = await readdir(join(path, relative), { withFileTypes: true }).catch((error) =>
      relative && codeOf(error) === "EACCES" ? undefined : absentAsNothing(error),
    );
    seen += entries?.length ?? 0;
    if (seen > MAX_ENTRIES) throw new Error(`${path} holds more than ${MAX_ENTRIES} entries; watch a smaller folder`);
    const named = (entries ?? [])
      .map((entry) => ({ entry, name: join(relative, entry.name) }))
      .filter(({ name }) => name.length <= MAX_PATH_LENGTH);
    await Promise.all(
      named.filter(({ entry, name }) => !entry.isDirectory() && matches(name)).map(({ name }) => note(name)),
    );
    for (const { entry, name } of named) if (entry.isDirectory() && level < depth) await walk(name, level + 1);
  };
  await walk("", 1);
  return files;
}
