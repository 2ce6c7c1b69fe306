import { BUILT_IN_PREFIX } from "../../domain/runtimes/resolve.ts";
import { invocationOf } from "../../domain/scripts/invocation.ts";
import { ScratchFiles } from "../../domain/scripts/scratch-files.ts";
import type { ScriptHost } from "../../domain/scripts/script-host.ts";
import type { Variables } from "../../domain/scripts/variables.ts";
import type { Result, Task } from "../../domain/workers/protocol.ts";
import { messageOf } from "../../platform/errors.ts";
import { StartError } from "../../platform/process/runner.ts";
import { unlessAborted, withTimeLimit } from "../../platform/timing.ts";
import { builtins } from "./builtins/index.ts";
import type { Capture } from "./capture.ts";
import { type Interruption, outcomeOf, type Run } from "./outcome.ts";
import { deliverParameters } from "./parameters.ts";

type Captures = [stdout: Capture, stderr: Capture];
/** An action that is ready to start. */
type Start = (signal: AbortSignal) => Promise<Omit<Run, "durationMs">>;

function identityVariables({
  action_ref,
  execution,
  attempt,
  api_url,
  api_token,
  rule_ref,
  trigger_ref,
}: Task): Variables {
  return {
    ATTUNE_ACTION: action_ref,
    ATTUNE_EXEC_ID: String(execution),
    ATTUNE_ATTEMPT: String(attempt),
    ATTUNE_API_URL: api_url,
    ...(api_token ? { ATTUNE_API_TOKEN: api_token } : {}),
    ...(rule_ref && trigger_ref ? { ATTUNE_RULE: rule_ref, ATTUNE_TRIGGER: trigger_ref } : {}),
  };
}

function prepareBuiltin({ plan, parameters }: Task, [stdout, stderr]: Captures): Start {
  const builtin = builtins.get(plan.entrypoint.slice(BUILT_IN_PREFIX.length));
  if (!builtin) throw new StartError(`This worker has no ${plan.entrypoint}`);
  return async (signal) => {
    const { code, data } = await builtin(parameters, {
      stdout: (text) => stdout.write(text),
      stderr: (text) => stderr.write(text),
      signal,
    });
    return { exit: { code, signal: null }, data };
  };
}

async function prepareScript(
  host: ScriptHost,
  task: Task,
  runtime_ref: string,
  [stdout, stderr]: Captures,
): Promise<Start> {
  const { plan, parameters, secret_parameters: secret } = task;
  const script = await host.prepare({
    ...plan,
    runtime_ref,
    folder: "actions",
    version: plan.needs.runtimes[runtime_ref] ?? "*",
  });
  return async (signal) => {
    const scratch = new ScratchFiles(host.scratch);
    try {
      const invocation = invocationOf(script, plan.entrypoint, { parameters, secret }, scratch.write);
      const delivery = deliverParameters(task, scratch.write);
      const env = { ...invocation.env, ...script.env, ...task.env_vars, ...delivery.env, ...identityVariables(task) };
      const exit = await host.runner.run(
        { argv: invocation.argv, cwd: script.cwd, env },
        {
          stdin: invocation.stdinLead + delivery.stdin,
          stdout: (chunk) => stdout.write(chunk),
          stderr: (chunk) => stderr.write(chunk),
          signal,
        },
      );
      return { exit };
    } finally {
      scratch.remove();
    }
  };
}

/** Runs one attempt to its end, and never throws. `interrupt` aborts with an Interruption as its reason. */
export async function perform(
  host: ScriptHost,
  task: Task,
  captures: Captures,
  interrupt: AbortSignal,
): Promise<Pick<Result, "status" | "reason" | "result">> {
  const interruption = (): Interruption | undefined => interrupt.reason;
  try {
    const { runtime_ref } = task.plan;
    // The time limit is the script's own: fetching its pack and installing its dependencies do not count.
    const start =
      runtime_ref === null
        ? prepareBuiltin(task, captures)
        : await unlessAborted(prepareScript(host, task, runtime_ref, captures), interrupt);
    const started = performance.now();
    const { result: run, timedOut } = await withTimeLimit(task.timeout_seconds * 1000, interrupt, start);
    for (const capture of captures) capture.close();
    const timeout: Interruption = { status: "timeout", reason: `Timed out after ${task.timeout_seconds} s` };
    return outcomeOf(
      task,
      { ...run, durationMs: performance.now() - started },
      timedOut ? timeout : interruption(),
      captures,
    );
  } catch (error) {
    for (const capture of captures) capture.close();
    const message = interruption()?.reason ?? messageOf(error);
    return {
      status: interruption()?.status ?? "failed",
      reason: message.split("\n", 1)[0] ?? null,
      result: { succeeded: false, error: message },
    };
  }
}
