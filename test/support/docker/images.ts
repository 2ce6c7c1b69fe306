import { createHash } from "node:crypto";
import { cpSync, existsSync, mkdirSync, readFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { expect } from "vitest";
import { ROOT } from "../attune.ts";
import { launch } from "../processes.ts";
import { writeFiles } from "../scratch.ts";
import { APT_PORT, GATEWAY } from "./engine.ts";

export const BUILD_ARGUMENTS = { BASE_IMAGE: "test-base", BUILD_IMAGE: "test-build" };
const CACHE = join(process.env.XDG_CACHE_HOME ?? join(homedir(), ".cache"), "attune-tests");
const digest = (...parts) => createHash("sha256").update(parts.join()).digest("hex").slice(0, 12);

async function succeed(file, args, options) {
  const { code, stdout, stderr } = await launch(file, args, options).exited;
  expect(code, stdout.slice(-2000) + stderr.slice(-2000)).toBe(0);
}

/** Fetches what the Dockerfile, the manual's example and the stand-ins will install. It is kept for the next run. */
export async function fetchMaterials() {
  const recipes = ["Dockerfile", "docs/containers.md"].map((file) => readFileSync(join(ROOT, file), "utf8")).join("\n");
  const named = [...recipes.matchAll(/^RUN install-packages ([^\\&\n]+)/gm)].flatMap(([, names]) =>
    names.trim().split(" "),
  );
  const packages = [...new Set([...named, "postgresql", "nats-server", "wget"])].sort();
  const script = join(import.meta.dirname, "make-base.sh");
  const base = join(CACHE, `base-${digest(process.version, packages, readFileSync(script))}`);
  mkdirSync(CACHE, { recursive: true });
  if (!existsSync(base)) await succeed(script, [base, ...packages]);

  const manifests = Object.fromEntries(
    ["package.json", "package-lock.json", ".npmrc"].map((file) => [file, readFileSync(join(ROOT, file))]),
  );
  const npm = join(CACHE, `npm-${digest(manifests["package-lock.json"])}`);
  if (!existsSync(join(npm, "npmrc"))) {
    const cwd = writeFiles(manifests);
    await succeed("npm", ["ci", "--include=dev", "--ignore-scripts", "--cache", join(npm, "cache")], { cwd });
    // The cache is keyed by the registry's address.
    const { stdout: registry } = await launch("npm", ["config", "get", "registry"], { cwd }).exited;
    writeFiles({ npmrc: `offline=true\nregistry=${registry}` }, npm);
  }
  return { base: join(base, "base.tar"), debs: join(base, "debs"), npm };
}

export function buildImage(engine, tag, dockerfile, context = writeFiles({})) {
  writeFiles({ Dockerfile: dockerfile }, context);
  return engine.docker("build", "--tag", tag, context);
}

/** The stand-ins for Node's, PostgreSQL's and NATS's public images. */
export async function importBases(engine, { base, npm }) {
  if (await engine.docker("images", "--quiet", "test-postgres")) return;
  await engine.docker(
    "import",
    "--change=ENV PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
    base,
    "test-debian",
  );
  await buildImage(
    engine,
    "test-base",
    `FROM test-debian\nRUN echo 'deb [trusted=yes] http://${GATEWAY}:${APT_PORT}/ ./' > /etc/apt/sources.list`,
  );
  await buildImage(engine, "test-build", "FROM test-base\nCOPY cache /root/.npm\nCOPY npmrc /root/.npmrc", npm);
  const context = writeFiles({});
  for (const file of [join(ROOT, "docker/install-packages"), join(import.meta.dirname, "postgres-entrypoint")])
    cpSync(file, join(context, file.split("/").at(-1)));
  const installing = (packages) => `FROM test-base\nCOPY * /usr/local/bin/\nRUN install-packages ${packages}\n`;
  await buildImage(engine, "test-nats", installing("nats-server wget"), context);
  await buildImage(
    engine,
    "test-postgres",
    `${installing("postgresql")}STOPSIGNAL SIGINT\nCMD ["postgres-entrypoint"]`,
    context,
  );
}

export async function buildTargets(engine, targets) {
  const args = Object.entries(BUILD_ARGUMENTS).map((pair) => `--build-arg=${pair.join("=")}`);
  for (const target of targets)
    await engine.docker("build", ...args, `--target=${target}`, `--tag=attune-${target}`, ROOT);
}
