import { pipeline } from "node:stream/promises";
import { invalid } from "../platform/errors.ts";
import type { JsonObject } from "../platform/json.ts";
import { pause } from "../platform/timing.ts";
import { asObject, type Client, path } from "./client.ts";
import type { Output } from "./output.ts";

const LONGEST_POLL_MS = 500;

/** Copies what an execution has printed so far to this process's own streams. */
export async function printLogs(api: Client, id: string, streams: ("stdout" | "stderr")[]): Promise<void> {
  for (const stream of streams)
    await pipeline(await api.open("GET", path`/executions/${id}/logs/${stream}`), process[stream], { end: false });
}

export function outcomeText({ id, status, status_reason, result }: JsonObject): string {
  const { exit_code, duration_ms, error } = asObject(result);
  const cause =
    status_reason ?? (status === "failed" && typeof exit_code === "number" ? `exit code ${exit_code}` : error);
  return `Execution ${id} ${status === "timeout" ? "timed out" : status}${duration_ms === undefined ? "" : ` after ${duration_ms} ms`}${cause ? `: ${cause}` : ""}`;
}

/** Waits for an execution's end and shows its output. The command fails unless the execution completed. */
export async function watchExecution(api: Client, out: Output, id: string, timeoutSeconds: number): Promise<void> {
  const deadline = Date.now() + timeoutSeconds * 1000;
  let told: unknown;
  for (let restMs = 5; ; restMs = Math.min(restMs * 1.5, LONGEST_POLL_MS)) {
    const execution = await api.call("GET", path`/executions/${id}`);
    if (execution.finished_at) {
      if (execution.status !== "completed") process.exitCode = 1;
      if (!out.forPeople) return out.print(execution, "");
      await printLogs(api, id, ["stdout", "stderr"]);
      return out.note(outcomeText(execution));
    }
    if (execution.status_reason && execution.status_reason !== told) out.note(String(execution.status_reason));
    told = execution.status_reason;
    if (Date.now() > deadline)
      throw invalid(
        `Execution ${id} is still ${execution.status} after ${timeoutSeconds} s and goes on; follow it with: attune execution watch ${id}`,
      );
    await pause(restMs);
  }
}
