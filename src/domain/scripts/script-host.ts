import { setMaxListeners } from "node:events";
import { mkdirSync, rmSync, statSync } from "node:fs";
import { join, posix } from "node:path";
import type { Config } from "../../platform/config/settings.ts";
import { messageOf } from "../../platform/errors.ts";
import type { Log } from "../../platform/log.ts";
import { Loop } from "../../platform/loop.ts";
import { childProcessLauncher, type Launcher } from "../../platform/process/launcher.ts";
import { loadPosixSpawn } from "../../platform/process/posix-spawn.ts";
import { ProcessRunner, StartError } from "../../platform/process/runner.ts";
import { staysInside } from "../packs/bundle.ts";
import { type ExecutionConfig, type RuntimeDefinition, SHELL } from "../runtimes/definition.ts";
import { looksLikeFile } from "../runtimes/resolve.ts";
import type { RuntimeReport } from "../workers/protocol.ts";
import { chooseInstallation, type Detected, detectRuntimes } from "./detection.ts";
import { type Home, takeHome } from "./home.ts";
import { PackCache } from "./pack-cache.ts";
import { expandPlaceholders, inheritedVariables, type Variables, withRuntimeVariables } from "./variables.ts";

export interface HostOptions {
  config: Config;
  log: Log;
  /** The folder under the data directory that holds the homes of this kind of process. */
  homes: string;
  declaredRuntimes: string[] | undefined;
  passEnv: string[];
  fetchBundle(digest: string): Promise<Buffer | undefined>;
  onRuntimesChecked(): void;
}

export interface ScriptRef {
  pack_ref: string;
  digest: string;
  /** `actions` or `sensors`. */
  folder: string;
  entrypoint: string;
  runtime_ref: string;
  /** A version constraint, or `*`. */
  version: string;
}

/** A script that is ready to start. */
export interface PreparedScript {
  cwd: string;
  env: Variables;
  /** The interpreter and its arguments. Empty when the entry file runs directly. */
  interpreter: string[];
  /** Absent when the entry point is inline code. */
  file?: string;
  config: ExecutionConfig;
}

const PROBE_TIMEOUT_MS = 10_000;
const RECHECK_MS = 3 * 60_000;

async function chooseLauncher(config: Config, log: Log): Promise<Launcher> {
  if (config["worker.launcher"] === "child_process") return childProcessLauncher;
  return loadPosixSpawn().catch((error) => {
    log.info(`Starting scripts with child_process, since posix_spawn is not available: ${messageOf(error)}`);
    return childProcessLauncher;
  });
}

/** What a process needs in order to run packs' scripts on this machine: their files, their runtimes and a runner. */
export class ScriptHost {
  readonly home: Home;
  readonly runner: ProcessRunner;
  /** For files that last as long as one run. It is emptied at start. */
  readonly scratch: string;
  /** Names the definitions that `runtimes` was worked out from. Empty until the first check. */
  runtimesTag = "";
  private detected = new Map<string, Detected>();
  private wanted: { tag: string; definitions: RuntimeDefinition[] } | undefined;
  private readonly options: HostOptions;
  private readonly packs: PackCache;
  private readonly inherited: Variables;
  private readonly checks: Loop;
  private readonly stopping = new AbortController();

  static async open(options: HostOptions): Promise<ScriptHost> {
    const { config, log } = options;
    const home = await takeHome(join(config.data_dir, options.homes));
    const runner = new ProcessRunner(
      await chooseLauncher(config, log),
      join(home.path, "processes"),
      config["worker.kill_grace"] * 1000,
    );
    const leftovers = await runner.endLeftovers();
    if (leftovers > 0) log.warn({ count: leftovers }, "Ended the scripts that the last run left behind");
    return new ScriptHost(options, home, runner);
  }

  private constructor(options: HostOptions, home: Home, runner: ProcessRunner) {
    this.options = options;
    this.home = home;
    this.runner = runner;
    this.scratch = join(home.path, "scratch");
    rmSync(this.scratch, { recursive: true, force: true });
    for (const folder of [this.scratch, options.config.artifacts_dir, options.config.runtime_envs_dir])
      mkdirSync(folder, { recursive: true });
    this.packs = new PackCache(join(home.path, "packs"), options.fetchBundle);
    this.inherited = inheritedVariables(process.env, options.passEnv);
    setMaxListeners(0, this.stopping.signal);
    this.checks = new Loop("Checking the runtimes", options.log, () => this.checkRuntimes());
    this.checks.start();
  }

  get runtimes(): RuntimeReport[] {
    return [...this.detected.values()].map(({ report }) => report);
  }

  defineRuntimes(set: { tag: string; definitions: RuntimeDefinition[] }): void {
    if (set.tag === this.wanted?.tag) return;
    this.wanted = set;
    this.checks.wake();
  }

  async prepare(script: ScriptRef): Promise<PreparedScript> {
    const { config: settings } = this.options;
    const detected = this.detected.get(script.runtime_ref);
    const installation = detected && chooseInstallation(detected, script.version);
    if (!installation)
      throw new StartError(`The runtime ${script.runtime_ref} is not defined, or is not available on this worker`);
    const { config } = installation;
    const cwd = await this.packs.folderOf(script.digest, script.pack_ref);
    const file = entryFile(cwd, script, config);
    const placeholders = {
      pack_dir: cwd,
      env_dir: "",
      interpreter: config.interpreter?.binary ?? "",
      manifest_path: "",
    };
    const command = placeholders.interpreter ? [placeholders.interpreter, ...(config.interpreter?.args ?? [])] : [];
    const env = {
      ...withRuntimeVariables(this.inherited, config, placeholders),
      ATTUNE_PACK_REF: script.pack_ref,
      ATTUNE_ARTIFACTS_DIR: settings.artifacts_dir,
      ATTUNE_RUNTIME_ENVS_DIR: settings.runtime_envs_dir,
    };
    return { cwd, env, file, config, interpreter: command.map((word) => expandPlaceholders(word, placeholders)) };
  }

  async close(): Promise<void> {
    this.stopping.abort();
    await this.checks.stop();
    this.packs.clear();
    await this.home.release();
  }

  private async checkRuntimes(): Promise<number> {
    const { wanted, runner, inherited: env } = this;
    if (!wanted) return RECHECK_MS;
    const prober = { runner, env, timeoutMs: PROBE_TIMEOUT_MS, signal: this.stopping.signal };
    this.detected = await detectRuntimes(wanted.definitions, this.options.declaredRuntimes, prober);
    this.runtimesTag = wanted.tag;
    this.options.onRuntimesChecked();
    return RECHECK_MS;
  }
}

/** The file that an entry point names, or nothing when it is inline code. */
function entryFile(
  packDir: string,
  { folder, entrypoint, runtime_ref }: ScriptRef,
  config: ExecutionConfig,
): string | undefined {
  const path = posix.join(folder, entrypoint);
  const plausible = staysInside(path) && path.length < 1024 && !entrypoint.includes("\n");
  let mode: number | undefined;
  try {
    const stats = plausible ? statSync(join(packDir, path)) : undefined;
    mode = stats?.isFile() ? stats.mode : undefined;
  } catch {
    // Inline code makes for all kinds of impossible paths.
  }
  if (mode === undefined) {
    const namesAFile = looksLikeFile(entrypoint) && entrypoint.includes(".") && !entrypoint.startsWith("/");
    if (!namesAFile && (runtime_ref === SHELL || config.inline_execution)) return undefined;
    throw new StartError(`The entry point ${path} does not exist in the pack`);
  }
  if (!config.interpreter?.binary && (mode & 0o111) === 0) {
    throw new StartError(
      `The entry point ${path} is not executable; give it the permission with chmod +x and load the pack again`,
    );
  }
  return join(packDir, path);
}
