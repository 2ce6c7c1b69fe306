import { randomUUID } from "node:crypto";
import { existsSync, readFileSync, statSync } from "node:fs";
import { resolve } from "node:path";
import type { Command } from "commander";
import { invalid } from "../platform/errors.ts";
import { type JsonObject, toText } from "../platform/json.ts";
import { asObject, type Client, path } from "./client.ts";
import { addRemoval, online } from "./command.ts";
import { details, type Output } from "./output.ts";

interface LoadOptions {
  force?: boolean;
  skipTests?: boolean;
  skipDeps?: boolean;
  refSpec?: string;
}

async function archiveOf(source: string, out: Output): Promise<Buffer> {
  if (!existsSync(source)) throw invalid(`There is no folder or archive at ${source}`);
  if (!statSync(source).isDirectory()) return readFileSync(source);
  const [{ readPackFolder }, { writePackArchive }] = await Promise.all([
    import("../domain/packs/read-folder.ts"),
    import("../domain/packs/write-archive.ts"),
  ]);
  const { files, warnings } = await readPackFolder(source);
  for (const warning of warnings) out.note(`warning: ${warning}`);
  return writePackArchive(files);
}

function upload(api: Client, archive: Buffer, force: boolean): Promise<JsonObject> {
  const boundary = randomUUID();
  const head = `--${boundary}\r\nContent-Disposition: form-data; name="force"\r\n\r\n${force}\r\n--${boundary}\r\nContent-Disposition: form-data; name="pack"; filename="pack.tar.gz"\r\nContent-Type: application/gzip\r\n\r\n`;
  const bytes = Buffer.concat([Buffer.from(head), archive, Buffer.from(`\r\n--${boundary}--\r\n`)]);
  return api.call("POST", path`/packs/upload`, { type: `multipart/form-data; boundary=${boundary}`, bytes });
}

function reportLoaded(out: Output, installed: JsonObject): Promise<void> {
  const { ref, version } = asObject(installed.pack);
  for (const warning of Array.isArray(installed.warnings) ? installed.warnings : [])
    out.note(`warning: ${toText(warning)}`);
  return out.print(installed, `Loaded the pack ${ref} ${version}`);
}

export function addPackCommands(program: Command): void {
  const pack = program.command("pack").description("Load, list and remove packs");
  const loading = (usage: string, description: string): Command =>
    pack
      .command(usage)
      .description(description)
      .option("--force", "update the pack if it is already there")
      .option("--skip-tests", "has no effect yet: a pack's tests are not run");

  pack
    .command("list")
    .description("List packs")
    .action(
      online(async ({ api, out }) =>
        out.list(
          await api.list(path`/packs`),
          { ref: "ref", version: "version", enabled: "enabled", description: "description" },
          "No packs.",
        ),
      ),
    );
  pack
    .command("show <ref>")
    .description("Show a pack and its components")
    .action(
      online(async ({ api, out, subject }) => {
        const found = await api.call("GET", path`/packs/${subject}`);
        const kinds = out.forPeople ? ["actions", "triggers", "rules", "sensors"] : [];
        const refsOf = async (kind: string): Promise<[string, string]> => [
          kind,
          (await api.list(path`/packs/${subject}/${kind}`).catch(() => [])).map(({ ref }) => ref).join("\n"),
        ];
        const components = Object.fromEntries(await Promise.all(kinds.map(refsOf)));
        await out.print(
          found,
          details({ ...found, ...components }, [
            "ref",
            "label",
            "version",
            "description",
            "enabled",
            "tags",
            "dependencies",
            "config",
            ...kinds,
          ]),
        );
      }),
    );
  loading("register <path>", "Load a pack from a folder that the server can read").action(
    online<LoadOptions>(async ({ api, out, subject, options }) =>
      reportLoaded(
        out,
        await api.call("POST", path`/packs/register`, { path: resolve(subject), force: options.force }),
      ),
    ),
  );
  loading("upload <path>", "Send a pack's folder or .tar.gz to the server and load it").action(
    online<LoadOptions>(async ({ api, out, subject, options }) =>
      reportLoaded(out, await upload(api, await archiveOf(subject, out), options.force ?? false)),
    ),
  );
  loading("install <source>", "Load or replace a pack from an archive's URL, or from a path that the server can read")
    .option("--ref-spec <ref>", "a git branch, tag or commit; git sources are not supported yet")
    .option("--skip-deps", "load it even if packs that it depends on are missing")
    .action(
      online<LoadOptions>(async ({ api, out, subject, options }) => {
        const request = {
          source: existsSync(subject) ? resolve(subject) : subject,
          ref_spec: options.refSpec,
          skip_deps: options.skipDeps,
        };
        await reportLoaded(out, await api.call("POST", path`/packs/install`, request));
      }),
    );
  addRemoval(pack, "uninstall", "Remove a pack, its components and its folder under packs_base_dir; history stays");
}
