import type { WorkerContainer } from "../../platform/docker/worker-container.ts";

export interface StartedWorker {
  name: string;
  /** Where it listens, or null when it has no address of its own. */
  address: string | null;
  pid?: number;
  container?: WorkerContainer;
}

/** A worker that Attune starts and stops: a local process, or a container. */
export interface WorkerProcess {
  readonly name: string;
  /** Resolves once it is healthy. A start that fails or is aborted leaves nothing behind, and quotes the worker's log. */
  start(signal?: AbortSignal): Promise<StartedWorker>;
  /** Lets it finish its scripts for so long, then ends and removes it. It may be gone already. */
  stop(drainSeconds?: number): Promise<void>;
}

export interface WorkerSpec {
  name: string;
  env: Record<string, string>;
  startSeconds: number;
}

export const USUAL_DRAIN_SECONDS = 30;
/** After the drain, a worker still ends its scripts and reports on them. */
export const STOP_MARGIN_SECONDS = 15;
export const LOG_LINES = 20;

export function startFailure(name: string, cause: string, log: string): string {
  return `The worker ${name} ${cause}${log ? `. Its last log lines:\n${log.slice(-4000)}` : ", and its log is empty"}`;
}

export interface Member {
  process: WorkerProcess;
  alive: boolean;
  /** What it was made from. */
  recipe: string;
}

/** Makes one pool's workers, and finds those that it has made, also before a restart. */
export interface PoolLauncher {
  /** Names the engine or machine. Only from there can its members be found. */
  site(): Promise<string>;
  /** What a new member would be made from, and the runtimes that it would declare, if that is known. */
  prepare(): Promise<{ recipe: string; runtimes: string[] | undefined }>;
  members(owner: string): Promise<Member[]>;
  create(name: string, owner: string, recipe: string): WorkerProcess;
}
