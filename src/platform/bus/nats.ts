import { connect, ErrorCode, Events, type Msg, type NatsConnection } from "nats";
import { codeOf, invalid, messageOf } from "../errors.ts";
import type { Log } from "../log.ts";
import { settlesWithin } from "../timing.ts";
import { type Bus, BusError, type BusFailure, type BusMessage, type Unsubscribe } from "./bus.ts";

const PREFIX = "attune.";
const FAILURES: Record<string, BusFailure> = {
  [ErrorCode.NoResponders]: "no_responders",
  [ErrorCode.Timeout]: "timeout",
  [ErrorCode.MaxPayloadExceeded]: "too_large",
};

export async function connectNats(url: string, log: Log): Promise<Bus> {
  const { host, protocol, username, password } = new URL(url);
  const [user, pass] = [decodeURIComponent(username), decodeURIComponent(password)];
  try {
    const connection = await connect({
      servers: host,
      name: "attune",
      ...(pass ? { user, pass } : user ? { token: user } : {}),
      ...(protocol === "tls:" ? { tls: {} } : {}),
      timeout: 5000,
      // By default the client gives up after ten tries or two refused logins, and notices a dead link in minutes.
      maxReconnectAttempts: -1,
      ignoreAuthErrorAbort: true,
      reconnectTimeWait: 250,
      pingInterval: 5000,
      noAsyncTraces: true,
    });
    return new NatsBus(connection, log);
  } catch (error) {
    const message = `Cannot connect to NATS at ${host} (message_queue.url): ${messageOf(error)}`;
    throw Object.assign(invalid(message), { cause: error });
  }
}

class NatsBus implements Bus {
  connected = true;
  private readonly connection: NatsConnection;

  constructor(connection: NatsConnection, log: Log) {
    this.connection = connection;
    void this.followStatus(log);
  }

  get maxMessageBytes(): number {
    return this.connection.info?.max_payload ?? 1024 * 1024;
  }

  publish(subject: string, data: Uint8Array): void {
    if (data.length > this.maxMessageBytes) throw new BusError("too_large", subject);
    if (this.connected) this.connection.publish(PREFIX + subject, data);
  }

  subscribe(subject: string, handle: (message: BusMessage) => void, group?: string): Unsubscribe {
    const callback = (error: Error | null, message: Msg): void => {
      if (error) return;
      const reply = (data: Uint8Array): void => {
        if (data.length > this.maxMessageBytes) throw new BusError("too_large", subject);
        if (this.connected) message.respond(data);
      };
      handle({ data: message.data, reply });
    };
    const subscription = this.connection.subscribe(PREFIX + subject, { queue: group, callback });
    return () => subscription.unsubscribe();
  }

  async request(subject: string, data: Uint8Array, timeoutMs: number): Promise<Uint8Array> {
    if (!this.connected) throw new BusError("disconnected", subject);
    try {
      return (await this.connection.request(PREFIX + subject, data, { timeout: timeoutMs })).data;
    } catch (error) {
      throw new BusError(FAILURES[codeOf(error) ?? ""] ?? "disconnected", subject);
    }
  }

  flush(): Promise<void> {
    return this.connection.flush();
  }

  async close(): Promise<void> {
    if (this.connected) await settlesWithin(this.connection.flush(), 1000);
    this.connected = false;
    await this.connection.close();
  }

  private async followStatus(log: Log): Promise<void> {
    for await (const status of this.connection.status()) {
      if (status.type === Events.Disconnect) {
        this.connected = false;
        log.warn("Lost the connection to NATS; reconnecting");
      } else if (status.type === Events.Reconnect) {
        this.connected = true;
        log.info("Reconnected to NATS");
      } else if (status.type === Events.Error) {
        log.warn({ error: String(status.data), ...status.permissionContext }, "NATS reported an error");
      }
    }
  }
}
