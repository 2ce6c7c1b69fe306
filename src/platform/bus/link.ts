import { randomUUID } from "node:crypto";
import * as v from "valibot";
import { describeError } from "../errors.ts";
import { parseJson, stringifyJson } from "../json.ts";
import type { Log } from "../log.ts";
import { type Bus, BusError, type BusMessage, type Unsubscribe } from "./bus.ts";

/** Within a major version, fields are only added, and unknown ones are ignored. */
export const WIRE_VERSION = "1.0";

const TIMEOUT_MS = 10_000;
const HOLD_MS = 60_000;
const MAX_BODY_BYTES = 500 * 1024 * 1024;
/** Time allowed for a body that crosses in chunks. */
const BYTES_PER_MS = 1000;

/** The first line of every message. The body, which is JSON, follows it or is fetched in chunks from its sender. */
const Envelope = v.object({
  v: v.optional(v.string(), ""),
  failed: v.optional(v.boolean()),
  held: v.optional(v.object({ at: v.string(), id: v.string(), bytes: v.pipe(v.number(), v.maxValue(MAX_BODY_BYTES)) })),
});

/** A kind of message: its name, and the shapes of it and of its answer. */
export interface Topic<Request, Reply> {
  name: string;
  request: v.GenericSchema<unknown, Request>;
  reply: v.GenericSchema<unknown, Reply>;
}

export function topic<Request, Reply>(
  name: string,
  request: v.GenericSchema<unknown, Request>,
  reply: v.GenericSchema<unknown, Reply>,
): Topic<Request, Reply> {
  return { name, request, reply };
}

/** Typed messages of any size over a bus. A message goes to the subject `<address>.<topic name>`. */
export class Link {
  readonly address: string;
  private readonly bus: Bus;
  private readonly log: Log;
  private readonly held = new Map<string, { body: Buffer; expiry: NodeJS.Timeout }>();
  private readonly subscriptions = new Set<Unsubscribe>();

  constructor(bus: Bus, address: string, log: Log) {
    this.bus = bus;
    this.address = address;
    this.log = log;
    this.subscriptions.add(bus.subscribe(`${address}.chunk`, (message) => this.sendChunk(message)));
  }

  get connected(): boolean {
    return this.bus.connected;
  }

  notify<Request>(to: string, { name }: Topic<Request, unknown>, request: NoInfer<Request>): void {
    this.bus.publish(`${to}.${name}`, this.encode(request).data);
  }

  async call<Request, Reply>(
    to: string,
    { name, reply }: Topic<Request, Reply>,
    request: NoInfer<Request>,
    timeoutMs: number = TIMEOUT_MS,
  ): Promise<Reply> {
    const subject = `${to}.${name}`;
    const { data, heldAs, bytes } = this.encode(request);
    try {
      const answer = await this.bus.request(subject, data, timeoutMs + Math.round(bytes / BYTES_PER_MS));
      // The request did arrive, so no failure from here on may be reported as `no_responders`.
      return await this.decode(answer, reply).catch(() => Promise.reject(new BusError("unanswered", subject)));
    } finally {
      if (heldAs) this.release(heldAs);
    }
  }

  /** With `shared`, one of the processes that serve this address gets each message; otherwise all do. */
  serve<Request, Reply>(
    at: string,
    { name, request }: Topic<Request, Reply>,
    handle: (request: Request) => NoInfer<Reply> | Promise<NoInfer<Reply>>,
    { shared = false } = {},
  ): Unsubscribe {
    const answer = async (message: BusMessage): Promise<void> => {
      try {
        message.reply(this.encode(await handle(await this.decode(message.data, request))).data);
      } catch (error) {
        this.log.warn(describeError(error), `Could not handle a ${name} message`);
        message.reply(Buffer.from(`${JSON.stringify({ v: WIRE_VERSION, failed: true })}\n`));
      }
    };
    const unsubscribe = this.bus.subscribe(`${at}.${name}`, answer, shared ? at : undefined);
    this.subscriptions.add(unsubscribe);
    return () => {
      if (this.subscriptions.delete(unsubscribe)) unsubscribe();
    };
  }

  flush(): Promise<void> {
    return this.bus.flush();
  }

  close(): void {
    for (const unsubscribe of this.subscriptions) unsubscribe();
    this.subscriptions.clear();
    for (const id of this.held.keys()) this.release(id);
  }

  private encode(value: unknown): { data: Buffer; bytes: number; heldAs?: string } {
    const data = Buffer.from(`{"v":"${WIRE_VERSION}"}\n${stringifyJson(value ?? null)}`);
    if (data.length <= this.bus.maxMessageBytes) return { data, bytes: data.length };
    const id = randomUUID();
    const body = data.subarray(data.indexOf("\n") + 1);
    this.held.set(id, { body, expiry: setTimeout(() => this.release(id), HOLD_MS).unref() });
    const envelope = { v: WIRE_VERSION, held: { at: this.address, id, bytes: body.length } };
    return { data: Buffer.from(`${JSON.stringify(envelope)}\n`), bytes: body.length, heldAs: id };
  }

  private async decode<T>(message: Uint8Array, schema: v.GenericSchema<unknown, T>): Promise<T> {
    const data = Buffer.from(message.buffer, message.byteOffset, message.length);
    const lineEnd = data.indexOf("\n");
    const envelope = v.parse(Envelope, JSON.parse(data.toString("utf8", 0, lineEnd)));
    if (envelope.failed) throw new Error("the other side could not handle the message");
    const body = envelope.held ? await this.fetchHeld(envelope.held) : data.subarray(lineEnd + 1);
    const parsed = v.safeParse(schema, parseJson(body.toString()));
    // Valibot's own message would quote the value, which may be a secret.
    if (!parsed.success) throw new Error(`malformed message at ${v.getDotPath(parsed.issues[0]) ?? "its root"}`);
    return parsed.output;
  }

  private async fetchHeld({ at, id, bytes }: { at: string; id: string; bytes: number }): Promise<Buffer> {
    const chunks: Uint8Array[] = [];
    for (let offset = 0; offset < bytes; ) {
      const chunk = await this.bus.request(`${at}.chunk`, Buffer.from(`${id} ${offset}`), TIMEOUT_MS);
      if (chunk.length === 0) throw new Error("the sender no longer holds the message");
      chunks.push(chunk);
      offset += chunk.length;
    }
    return Buffer.concat(chunks);
  }

  private sendChunk(message: BusMessage): void {
    const [id = "", offset] = Buffer.from(message.data).toString().split(" ");
    const held = this.held.get(id);
    const end = Number(offset) + this.bus.maxMessageBytes;
    held?.expiry.refresh();
    message.reply(held?.body.subarray(Number(offset), end) ?? new Uint8Array());
    if (held && end >= held.body.length) this.release(id);
  }

  private release(id: string): void {
    clearTimeout(this.held.get(id)?.expiry);
    this.held.delete(id);
  }
}
