import type { IncomingMessage } from "node:http";
import type { Snapshot, Trigger } from "../../../domain/catalog/snapshot.ts";
import { triggerOfWebhook } from "../../../domain/events/webhook-keys.ts";
import { DEPTH_HEADER } from "../../../domain/executions/depth.ts";
import { invalid, UserError } from "../../../platform/errors.ts";
import { isObject, type Json, type JsonObject, toText } from "../../../platform/json.ts";
import { header, parseJsonBody, peerAddress, readBytes } from "../request-body.ts";
import { type Api, type Route, route } from "../route.ts";
import { any, integer, object, single, text, time } from "../shapes.ts";

const WRAPPER_KEYS = ["payload", "headers", "source_ip", "user_agent"];
const CREDENTIAL_HEADER =
  /auth|cookie|token|secret|signature|passw|credential|api-?_?key|access-?key|webhook-key|session/i;
const MAX_IDEMPOTENCY_KEY_LENGTH = 255;

/** The prefix keeps senders' keys apart from those of timers. */
export function idempotencyKey(incoming: IncomingMessage): string | undefined {
  const key = header(incoming, "idempotency-key");
  if (key && key.length > MAX_IDEMPOTENCY_KEY_LENGTH)
    throw invalid(`Idempotency-Key may have ${MAX_IDEMPOTENCY_KEY_LENGTH} characters at most`);
  return key ? `sender:${key}` : undefined;
}

export function claimedDepth(incoming: IncomingMessage): number {
  return Number(/^\d{1,4}$/.exec(header(incoming, DEPTH_HEADER) ?? "")?.[0] ?? 0);
}

function unwrap(body: Json): JsonObject & { payload: Json } {
  const wrapped =
    isObject(body) && body.payload !== undefined && Object.keys(body).every((key) => WRAPPER_KEYS.includes(key));
  return wrapped ? { ...body, payload: body.payload ?? null } : { payload: body };
}

function withoutCredentials(headers: JsonObject, webhookKey: string): JsonObject {
  return Object.fromEntries(
    Object.entries(headers).filter(
      ([name, value]) => !CREDENTIAL_HEADER.test(name) && !toText(value).includes(webhookKey),
    ),
  );
}

export function webhookRoutes({ catalog, ingest, config }: Api): Route[] {
  return [
    route("POST webhooks/{key}", "public", {
      summary: "Emit an event from any JSON; answers once the event is stored",
      rawBody: { type: "application/json", shape: any },
      reply: single(
        object({ event_id: integer, trigger_ref: text, received_at: time, message: text }, "WebhookReceipt"),
      ),
      handle: async ({ param, incoming }) => {
        const key = param("key");
        const address = (snapshot: Snapshot): { trigger: Trigger } => {
          const trigger = triggerOfWebhook(snapshot, key);
          if (!trigger)
            throw new UserError(
              "NOT_FOUND",
              "No trigger has this webhook key; it may have been regenerated or disabled",
            );
          return { trigger };
        };
        // An unknown key is refused before its body is read.
        if (!triggerOfWebhook(catalog.cached, key)) address(await catalog.current());
        const bytes = await readBytes(incoming, config["server.max_body_size"], "server.max_body_size");
        const { payload, headers, source_ip, user_agent } = unwrap(parseJsonBody(bytes));
        const origin = {
          source: "webhook",
          received_at: new Date().toISOString(),
          ...(isObject(headers) ? { headers: withoutCredentials(headers, key) } : {}),
          source_ip: source_ip ?? peerAddress(incoming),
          user_agent: user_agent ?? header(incoming, "user-agent") ?? null,
        };
        const { event, repeated } = await ingest.accept({
          address,
          payload,
          config: origin,
          source_ref: "webhook",
          depth: claimedDepth(incoming),
          idempotency_key: idempotencyKey(incoming),
          bytes: bytes.length,
        });
        const message = repeated ? "An event with this Idempotency-Key was already received" : "The event was stored";
        return { data: { event_id: event.id, trigger_ref: event.trigger_ref, received_at: event.created, message } };
      },
    }),
  ];
}
