import { fieldSteps } from "../../expression/condition.ts";
import { UserError } from "../../platform/errors.ts";
import { type Json, stringifyJson, valueAt, withValueAt } from "../../platform/json.ts";

const MAX_EVENTS = 10_000;
const MAX_COPIED_BYTES = 64 * 1024 * 1024;

/**
 * One payload for each item of the list at the path, with the rest of the body as their envelope. A body without that
 * list, such as a sender's test message, stays one event. `bytes` is what each event stores besides its envelope.
 */
export function splitBody(
  body: Json,
  path: string | null | undefined,
  bytes: number,
): { payloads: Json[]; envelope: Json; bytesOfEach: number } {
  const steps = path === "." ? [] : path ? fieldSteps(path) : undefined;
  const items = steps && valueAt(body, steps);
  if (!steps || !Array.isArray(items)) return { payloads: [body], envelope: null, bytesOfEach: bytes };
  const envelope = withValueAt(body, steps, null);
  const bytesOfEach = bytes + stringifyJson(envelope).length;
  if (items.length > MAX_EVENTS)
    throw new UserError(
      "PAYLOAD_TOO_LARGE",
      `The list to split has ${items.length} items, and may have ${MAX_EVENTS} at most`,
    );
  if (items.length * bytesOfEach > MAX_COPIED_BYTES) {
    throw new UserError(
      "PAYLOAD_TOO_LARGE",
      "The headers and the rest of the body, copied to each event of the split, may add up to 64 MiB at most",
    );
  }
  return { payloads: items, envelope, bytesOfEach };
}
