import type { Link } from "../../platform/bus/link.ts";
import { type Database, isOutage } from "../../platform/db/connect.ts";
import { GroupCommit } from "../../platform/db/group-commit.ts";
import { UserError } from "../../platform/errors.ts";
import type { Json, JsonObject } from "../../platform/json.ts";
import type { Metrics } from "../../platform/metrics.ts";
import { pause } from "../../platform/timing.ts";
import type { Catalog } from "../catalog/catalog.ts";
import { isEnabled, type Rule, type Snapshot, type Trigger } from "../catalog/snapshot.ts";
import type { Admission } from "../executions/admission.ts";
import { announceExecutions, type ExecutionNews, wakeExecutors } from "../executions/news.ts";
import type { Matcher } from "../rules/match.ts";
import { HOSTNAME } from "../rules/scope.ts";
import { announceEvents } from "./news.ts";
import { findEarlierEvent } from "./queries.ts";
import { type Event, type MatchedEvent, reserveEvents, type StoredFiring, storeEvents } from "./store.ts";

export interface EventRequest {
  /**
   * Finds the event's trigger, and the rule if it is aimed at one, or throws a UserError. It is given the definitions
   * that the event will be matched against.
   */
  address(snapshot: Snapshot): { trigger: Trigger; rule?: Rule };
  payload: Json;
  config: JsonObject | null;
  source?: number;
  source_ref: string;
  /** A second event of the trigger with the same key is not stored. */
  idempotency_key?: string;
  /** How many executions led to it. */
  depth?: number;
  /** Roughly how large it is, to bound a commit. */
  bytes?: number;
}

export interface Accepted {
  event: Event;
  /** Whether `event` is an earlier one with the same idempotency key. */
  repeated: boolean;
}

interface IngestParts {
  db: Database;
  catalog: Catalog;
  matcher: Matcher;
  admission: Admission;
  link: Link;
  metrics: Metrics;
}

const OUTAGE_RETRIES = 3;

/** The way in for every event: match in memory, commit, and only then answer. */
export class Ingest {
  private readonly commits = new GroupCommit<EventRequest, Accepted | UserError>((requests) => this.commit(requests));
  private readonly parts: IngestParts;

  constructor(parts: IngestParts) {
    this.parts = parts;
  }

  async accept(request: EventRequest): Promise<Accepted> {
    const { metrics } = this.parts;
    const observe = metrics.ingestSeconds.startTimer();
    try {
      const outcome = await this.commits.add(request, request.bytes);
      if (outcome instanceof UserError) throw outcome;
      observe();
      if (!outcome.repeated) metrics.eventsAccepted.inc();
      if (!outcome.repeated) metrics.ruleErrors.inc(outcome.event.rule_errors?.length ?? 0);
      return outcome;
    } catch (error) {
      metrics.eventsRefused.inc({ code: error instanceof UserError ? error.code : "SERVICE_UNAVAILABLE" });
      throw error;
    }
  }

  private async commit(requests: EventRequest[]): Promise<(Accepted | UserError)[]> {
    await this.parts.admission.refresh();
    const { ids, revision, now } = await reserveEvents(this.parts.db, requests.length);
    const snapshot = await this.parts.catalog.at(revision);
    const outcomes = requests.map((request, index) => this.match(snapshot, request, ids[index] ?? 0, now));
    const matched = outcomes.filter(
      (outcome): outcome is MatchedEvent => !(outcome instanceof UserError || outcome.refusal),
    );
    const result = await this.store(matched, snapshot.revision);
    const stored = new Set(result.stored);
    this.announce(
      matched.filter(({ event }) => stored.has(event.id)),
      result.firings,
    );
    const settle = async (outcome: MatchedEvent | UserError): Promise<Accepted | UserError> => {
      if (outcome instanceof UserError) return outcome;
      if (stored.has(outcome.event.id)) return { event: outcome.event, repeated: false };
      // Past the commit nothing may throw, or the group would be tried again under new ids.
      const earlier = await findEarlierEvent(this.parts.db, outcome.event).catch(() => undefined);
      if (!earlier)
        return outcome.refusal ?? new UserError("SERVICE_UNAVAILABLE", "The database is not reachable; try again");
      return { event: earlier, repeated: earlier.id !== outcome.event.id };
    };
    return Promise.all(outcomes.map(settle));
  }

  private async store(matched: MatchedEvent[], revision: number): ReturnType<typeof storeEvents> {
    for (let tries = 1; ; tries++) {
      try {
        return await storeEvents(this.parts.db, matched, revision);
      } catch (error) {
        // It may have been committed. The ids stay the same, so trying again cannot store anything twice.
        if (!isOutage(error) || tries > OUTAGE_RETRIES) throw error;
        await pause(100 * tries);
      }
    }
  }

  private match(snapshot: Snapshot, request: EventRequest, id: number, created: Date): MatchedEvent | UserError {
    let address: ReturnType<EventRequest["address"]>;
    try {
      address = request.address(snapshot);
    } catch (error) {
      if (error instanceof UserError) return error;
      throw error;
    }
    const { trigger, rule } = address;
    if (!isEnabled(snapshot, trigger)) {
      return new UserError("CONFLICT", `Trigger '${trigger.ref}' is disabled and takes no events; enable it first`);
    }
    const facts = {
      id,
      trigger: trigger.id,
      trigger_ref: trigger.ref,
      payload: request.payload,
      created,
      hostname: HOSTNAME,
      depth: request.depth ?? 0,
    };
    const { firings, errors } = this.parts.matcher.match(snapshot, facts, rule);
    const overload = this.parts.admission.admit(
      firings.flatMap((firing) => ("execution" in firing ? [firing.execution.action] : [])),
    );
    // A repeat adds nothing to the queue, so it is answered even when that is full.
    if (overload && !request.idempotency_key) return overload;
    const event: Event = {
      ...facts,
      config: request.config,
      source: request.source ?? null,
      source_ref: request.source_ref,
      rule: rule?.id ?? null,
      rule_ref: rule?.ref ?? null,
      rule_errors: errors.length > 0 ? errors.slice(0, 100) : null,
      idempotency_key: request.idempotency_key ?? null,
      revision: snapshot.revision,
    };
    return { event, firings, refusal: overload };
  }

  private announce(matched: MatchedEvent[], stored: StoredFiring[]): void {
    const ids = new Map(stored.map((firing) => [`${firing.event} ${firing.rule_ref}`, firing]));
    announceEvents(this.parts.link, matched, (event, rule) => ids.get(`${event} ${rule}`));
    const news = matched.flatMap(({ event, firings }) =>
      firings.flatMap((firing): ExecutionNews[] => {
        const { execution: id, enforcement = null } = ids.get(`${event.id} ${firing.rule.ref}`) ?? {};
        if (!id || !("execution" in firing)) return [];
        const { action, action_ref, executor } = firing.execution;
        const created = event.created.toISOString();
        const cause = {
          enforcement,
          rule_ref: firing.rule.ref,
          trigger_ref: event.trigger_ref,
          parent: null,
          executor,
        };
        return [
          {
            id,
            action_id: action,
            action_ref,
            status: "requested",
            ...cause,
            started_at: null,
            created,
            updated: created,
          },
        ];
      }),
    );
    if (news.length === 0) return;
    wakeExecutors(this.parts.link);
    announceExecutions(this.parts.link, news);
  }
}
