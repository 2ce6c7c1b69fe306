import type { Engine } from "../../domain/engine.ts";
import { openSecrets } from "../../domain/executions/prepare.ts";
import type { Assigned } from "../../domain/executions/queue.ts";
import { unhide } from "../../domain/secrets/redaction.ts";
import type { Task } from "../../domain/workers/protocol.ts";

/** Everything that a worker needs to run an attempt, with its secrets in the clear. */
export function buildTask({ vault, publicUrl }: Engine, assigned: Assigned, sequence: number): Task {
  const { execution, attempt, action_ref, rule_ref, trigger_ref, plan, timeout_seconds } = assigned;
  const { hidden, masks, env_vars } = openSecrets(vault, assigned.secrets);
  return {
    execution,
    attempt,
    sequence,
    action_ref,
    rule_ref,
    trigger_ref,
    plan,
    parameters: unhide(assigned.config, hidden),
    secret_parameters: hidden.map(([[name]]) => String(name)),
    env_vars,
    timeout_seconds,
    api_url: publicUrl,
    sensitive: masks.length > 0,
  };
}
