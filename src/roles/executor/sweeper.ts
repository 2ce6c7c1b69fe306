import * as v from "valibot";
import type { Engine } from "../../domain/engine.ts";
import { raiseAlert } from "../../domain/events/alert.ts";
import { explainWaiting, orphanedAttempts, unplaceableFor, waitingLanes } from "../../domain/executions/queue.ts";
import type { Ending } from "../../domain/executions/settle.ts";
import { whyUnplaceable } from "../../domain/workers/placement.ts";
import { HEARTBEATS_PER_LEASE } from "../../domain/workers/protocol.ts";
import { expireWorkers, liveWorkers } from "../../domain/workers/registry.ts";
import { type Link, topic } from "../../platform/bus/link.ts";
import { Loop } from "../../platform/loop.ts";
import type { Reports } from "./reports.ts";

const SWEEP_MS = 500;
const ECHO_TIMEOUT_MS = 3000;
const echo = topic("echo", v.null(), v.null());

/** Finds what no message will tell: workers that are lost, their attempts, and work that no worker can take. */
export class Sweeper {
  readonly loop: Loop;
  private readonly engine: Engine;
  private readonly link: Link;
  private readonly reports: Reports;
  private listeningSince = 0;
  private lastSweep = Number.NEGATIVE_INFINITY;
  /** The lanes known to have no execution marked as unplaceable. */
  private clearLanes = new Set<string>();

  constructor(engine: Engine, link: Link, reports: Reports) {
    this.engine = engine;
    this.link = link;
    this.reports = reports;
    this.loop = new Loop("Watching the workers", engine.log, () => this.sweep());
    link.serve(link.address, echo, () => null);
  }

  async abandonOrphans(): Promise<void> {
    const endings = (await orphanedAttempts(this.engine.db)).map(({ worker, replaced, ...attempt }): Ending => {
      const reason = `Its worker ${worker} ${replaced ? "was restarted" : "stopped sending heartbeats"} before reporting a result; the script may have run in part or in full`;
      return { ...attempt, status: "abandoned", reason, result: { succeeded: false, error: reason } };
    });
    if (endings.length > 0) await this.reports.end(endings);
  }

  private async sweep(): Promise<number> {
    const { db, config } = this.engine;
    const previous = this.lastSweep;
    this.lastSweep = Number.NEGATIVE_INFINITY;
    await this.link.call(this.link.address, echo, null, ECHO_TIMEOUT_MS);
    const workers = await liveWorkers(db, "action");
    const [clock] = await db.$client<{ now: string }[]>`select now()`;
    // Silence during our own outage proves nothing, so every worker gets a full lease after one. A gap of more than a
    // heartbeat between two sweeps means that this process, the bus or the database stood still.
    const now = performance.now();
    if (now - previous > SWEEP_MS + Math.max(SWEEP_MS, config["worker.heartbeat_interval"] * 1000))
      this.listeningSince = now;
    const listeningSeconds = (now - this.listeningSince) / 1000;
    const lost = await expireWorkers(db, listeningSeconds, clock?.now ?? "");
    await this.abandonOrphans();
    for (const { id, name, worker_role, host, last_heartbeat } of lost.filter(
      (worker) => !worker.incompatible_reason,
    )) {
      const component = { component_type: "worker", component_id: id, component_ref: name, worker_role } as const;
      const details = { host, last_heartbeat: last_heartbeat.toISOString() };
      await raiseAlert(this.engine, {
        ...component,
        failure_type: "worker_lost",
        summary: `The worker ${name} stopped sending heartbeats`,
        details,
      });
    }
    await this.checkPlacement(workers, listeningSeconds);
    this.lastSweep = now;
    return SWEEP_MS;
  }

  private async checkPlacement(
    workers: Awaited<ReturnType<typeof liveWorkers>>,
    listeningSeconds: number,
  ): Promise<void> {
    const { db, config } = this.engine;
    const timeout = config["executor.placement_timeout"];
    const workersHadTime =
      listeningSeconds > Math.min(timeout, config["worker.heartbeat_interval"] * HEARTBEATS_PER_LEASE);
    const clear = new Set<string>();
    for (const { lane, needs } of await waitingLanes(db, 0)) {
      const cause = whyUnplaceable(workers, needs);
      const upToDate =
        (!cause && this.clearLanes.has(lane)) ||
        (await explainWaiting(db, lane, cause && `Waiting: ${cause}`)).complete;
      if (!cause && upToDate) clear.add(lane);
      if (!cause || !workersHadTime) continue;
      const reason = `Gave up after waiting ${timeout} s (executor.placement_timeout): ${cause}`;
      const failure = {
        incarnation: null,
        status: "failed",
        reason,
        result: { succeeded: false, error: reason },
      } as const;
      const overdue = await unplaceableFor(db, lane, timeout);
      if (overdue.length > 0) await this.reports.end(overdue.map((attempt) => ({ ...attempt, ...failure })));
    }
    this.clearLanes = clear;
  }
}
