import { isAbsolute } from "node:path";
import { and, eq } from "drizzle-orm";
import * as v from "valibot";
import type { Problem } from "../../expression/template.ts";
import type { Queryable } from "../../platform/db/connect.ts";
import type { JsonObject } from "../../platform/json.ts";
import { keyword, problemsOf, shortText } from "../../platform/shapes.ts";
import { watchedFiles } from "./tables.ts";

export const FILE_WATCH_TRIGGER = "core.filewatch";
export const FILE_CHANGES = ["created", "changed", "deleted"] as const;

const Seconds = v.pipe(v.number(), v.minValue(0.05), v.maxValue(86_400));
const Glob = v.pipe(
  shortText(),
  v.check((glob) => glob.split("*").length <= 11, "must have ten stars at most"),
);

export const WatchSettings = v.object({
  path: v.pipe(shortText(4096), v.check(isAbsolute, "must be an absolute path on the sensor's machine")),
  glob: v.nullish(Glob),
  pattern: v.nullish(Glob),
  events: v.nullish(v.array(keyword(FILE_CHANGES)), [...FILE_CHANGES]),
  settle_seconds: v.nullish(Seconds, 2),
  poll_interval: v.nullish(Seconds, 1),
});
export type WatchSettings = v.InferOutput<typeof WatchSettings>;

export function checkWatch(triggerRef: string, params: JsonObject): Problem[] {
  const issues = triggerRef === FILE_WATCH_TRIGGER ? (v.safeParse(WatchSettings, params).issues ?? []) : [];
  return problemsOf(issues).map(({ path, message }) => ({ path: ["trigger_params", ...path], message }));
}

const ROWS_PER_INSERT = 5000;

/** The signature of each known file by its path, or nothing when they were seen under other settings. */
export async function readWatched(
  db: Queryable,
  rule: number,
  settings: string,
): Promise<Map<string, string> | undefined> {
  const rows = await db.select().from(watchedFiles).where(eq(watchedFiles.rule, rule));
  const known = new Map(rows.map(({ path, signature }) => [path, signature]));
  return known.get("") === settings && known.delete("") ? known : undefined;
}

export function resetWatched(db: Queryable, rule: number, settings: string, files: Map<string, string>): Promise<void> {
  const rows = [["", settings] as const, ...files].map(([path, signature]) => ({ rule, path, signature }));
  return db.transaction(async (tx) => {
    await tx.delete(watchedFiles).where(eq(watchedFiles.rule, rule));
    for (let start = 0; start < rows.length; start += ROWS_PER_INSERT)
      await tx.insert(watchedFiles).values(rows.slice(start, start + ROWS_PER_INSERT));
  });
}

/** Without a signature, the file is gone. */
export async function noteWatched(
  db: Queryable,
  rule: number,
  path: string,
  signature: string | undefined,
): Promise<void> {
  if (signature === undefined)
    await db.delete(watchedFiles).where(and(eq(watchedFiles.rule, rule), eq(watchedFiles.path, path)));
  else
    await db
      .insert(watchedFiles)
      .values({ rule, path, signature })
      .onConflictDoUpdate({ target: [watchedFiles.rule, watchedFiles.path], set: { signature } });
}
