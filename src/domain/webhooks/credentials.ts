import { type JsonObject, toText } from "../../platform/json.ts";

const CREDENTIAL_NAME =
  /auth(?!or(s|-|_|$))|cookie|token|secret|signature|passw|credential|api[-_]?key|access[-_]?key|webhook-key|session|jwt|hmac|^(key|sig)$/i;

export function isCredentialName(name: string): boolean {
  return CREDENTIAL_NAME.test(name);
}

/** The headers or query parameters that an event may keep. */
export function withoutCredentials(values: object, webhookKey?: string): JsonObject {
  return Object.fromEntries(
    Object.entries(values).filter(
      ([name, value]) => !isCredentialName(name) && !(webhookKey && toText(value).includes(webhookKey)),
    ),
  );
}
