import type { Engine } from "../../domain/engine.ts";
import { wakeExecutors } from "../../domain/executions/news.ts";
import { admitThroughGates } from "../../domain/policies/admit.ts";
import type { Link } from "../../platform/bus/link.ts";
import { Loop } from "../../platform/loop.ts";
import type { Reports } from "./reports.ts";

/** Finds what no message tells: a rate limit's window moving on, or a slot whose news was lost. */
const POLL_MS = 250;
const POLL_WITHOUT_POLICIES_MS = 1000;

/** Lets executions through their policies, or cancels them where a policy says so. */
export class Gatekeeper {
  readonly loop: Loop;
  private readonly engine: Engine;

  constructor(engine: Engine, link: Link, reports: Reports) {
    this.engine = engine;
    this.loop = new Loop("Applying policies", engine.log, async () => {
      const { admitted, turnedAway, more } = await admitThroughGates(engine.db, engine.catalog);
      if (admitted > 0) wakeExecutors(link, true);
      const endings = turnedAway.map(({ execution, reason }) => ({
        execution,
        attempt: 1,
        incarnation: null,
        status: "cancelled" as const,
        reason,
        result: { succeeded: false, error: reason },
      }));
      if (endings.length > 0) await reports.end(endings);
      return more ? 0 : engine.catalog.cached.policies.size > 0 ? POLL_MS : POLL_WITHOUT_POLICIES_MS;
    });
  }

  /** Without policies, an execution costs nothing here. */
  wake(): void {
    if (this.engine.catalog.cached.policies.size > 0) this.loop.wake();
  }
}
