import { describeError } from "./errors.ts";
import type { Log } from "./log.ts";
import { after } from "./timing.ts";

const RETRY_MS = 500;

/** Runs a step again and again, never twice at once. The step returns how long to rest; `wake` cuts the rest short. */
export class Loop {
  /** Whether the latest step succeeded. */
  healthy = false;
  /** Why the latest step failed. An outage is logged when it starts and when it ends, not at every try between. */
  failure: string | undefined;
  private stopped = false;
  private woken = false;
  private interrupt: () => void = () => {};
  private finished: Promise<void> = Promise.resolve();
  private readonly name: string;
  private readonly log: Log;
  private readonly step: () => Promise<number>;

  constructor(name: string, log: Log, step: () => Promise<number>) {
    this.name = name;
    this.log = log;
    this.step = step;
  }

  start(): void {
    this.finished = this.run();
  }

  wake(): void {
    this.woken = true;
    this.interrupt();
  }

  stop(): Promise<void> {
    this.stopped = true;
    this.interrupt();
    return this.finished;
  }

  private async run(): Promise<void> {
    while (!this.stopped) {
      this.woken = false;
      let restMs = RETRY_MS;
      try {
        restMs = await this.step();
        if (this.failure !== undefined) this.log.info(`${this.name} works again`);
        this.failure = undefined;
      } catch (error) {
        const described = describeError(error);
        if (described.error !== this.failure) this.log.warn(described, `${this.name} failed and will keep trying`);
        this.failure = described.error;
        this.woken = false;
      }
      this.healthy = this.failure === undefined;
      await this.rest(restMs);
    }
  }

  private rest(ms: number): Promise<void> {
    if (this.woken || this.stopped || ms <= 0) return new Promise((resolve) => setImmediate(resolve));
    return new Promise((resolve) => {
      const cancel = after(ms, resolve);
      this.interrupt = (): void => {
        cancel();
        resolve();
      };
    });
  }
}
