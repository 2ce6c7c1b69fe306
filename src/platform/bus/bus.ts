export interface BusMessage {
  data: Uint8Array;
  /** Answers a request. For a published message it does nothing. */
  reply(data: Uint8Array): void;
}

export type Unsubscribe = () => void;

/** Carries messages at most once and stores nothing. Subjects are literal: there are no wildcards. */
export interface Bus {
  readonly maxMessageBytes: number;
  readonly connected: boolean;
  publish(subject: string, data: Uint8Array): void;
  /** Every subscriber gets each message, except that of those in one `group` only one does. */
  subscribe(subject: string, handle: (message: BusMessage) => void, group?: string): Unsubscribe;
  request(subject: string, data: Uint8Array, timeoutMs: number): Promise<Uint8Array>;
  /** Resolves once earlier subscriptions and messages have reached the server. */
  flush(): Promise<void>;
  close(): Promise<void>;
}

/** Only after `no_responders` and `too_large` is it certain that nobody got the message. */
export type BusFailure = "no_responders" | "too_large" | "timeout" | "disconnected" | "unanswered";

export class BusError extends Error {
  readonly code: BusFailure;

  constructor(code: BusFailure, subject: string) {
    super(`bus request to ${subject} failed: ${code.replace("_", " ")}`);
    this.code = code;
  }
}

/** Makes any text safe as one part of a subject, where dots, spaces, `*` and `>` have meanings. */
export function subjectToken(text: string): string {
  return text.replace(/[^\w-]/gu, (character) => `%${Buffer.from(character).toString("hex")}`);
}
