import { UserError } from "../../platform/errors.ts";

const WINDOW_MS = 5 * 60_000;
const FAILURES_PER_LOGIN = 10;
const FAILURES_PER_ADDRESS = 100;
const MAX_TRACKED = 100_000;

/**
 * Slows the guessing of passwords. Failures count against the caller's address, alone and with the login, so that
 * nobody can lock a person out from elsewhere. Each api process counts for itself.
 */
export class LoginThrottle {
  private readonly failures = new Map<string, { count: number; until: number }>();
  private readonly queues = new Map<string, Promise<unknown>>();
  private readonly now: () => number;

  constructor(now: () => number = Date.now) {
    this.now = now;
  }

  /** `check` returns nothing for a wrong password. An address's tries run in turn, so a burst gains it nothing. */
  attempt<T>(address: string, login: string, check: () => Promise<T | undefined>): Promise<T | undefined> {
    const result = (this.queues.get(address) ?? Promise.resolve()).then(() => this.judge(address, login, check));
    const settled: Promise<unknown> = result
      .catch(() => {})
      .then(() => this.queues.get(address) === settled && this.queues.delete(address));
    this.queues.set(address, settled);
    return result;
  }

  private async judge<T>(address: string, login: string, check: () => Promise<T | undefined>): Promise<T | undefined> {
    const pair = `${address} ${login}`;
    const limits = [
      [pair, FAILURES_PER_LOGIN],
      [address, FAILURES_PER_ADDRESS],
    ] as const;
    for (const [key, limit] of limits) {
      const { count, until } = this.record(key);
      if (count < limit) continue;
      const retry_after = Math.ceil((until - this.now()) / 1000);
      throw new UserError("TOO_MANY_REQUESTS", `Too many wrong passwords; try again in ${retry_after} s`, {
        retry_after,
      });
    }
    const outcome = await check();
    if (outcome !== undefined) this.failures.delete(pair);
    for (const [key] of outcome === undefined ? limits : []) {
      const { count, until } = this.record(key);
      this.failures.set(key, { count: count + 1, until });
    }
    for (const key of this.failures.keys()) {
      if (this.failures.size <= MAX_TRACKED) break;
      this.failures.delete(key);
    }
    return outcome;
  }

  private record(key: string): { count: number; until: number } {
    const record = this.failures.get(key);
    return record && record.until > this.now() ? record : { count: 0, until: this.now() + WINDOW_MS };
  }
}
