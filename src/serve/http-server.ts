import { createServer, type IncomingMessage, type RequestListener, type Server } from "node:http";
import { type AddressInfo, isIPv6 } from "node:net";
import type { Duplex } from "node:stream";
import type { Config } from "../platform/config/settings.ts";
import { codeOf, invalid, messageOf } from "../platform/errors.ts";
import { settlesWithin } from "../platform/timing.ts";
import type { UpgradeListener } from "../roles/api/socket/socket.ts";

export interface HttpServer {
  /** Where it listens. */
  url: string;
  /** Where a program on this machine reaches it, which differs when it listens on every address. */
  localUrl: string;
  serve(listener: RequestListener, socket?: UpgradeListener): void;
  close(): Promise<void>;
}

const LAST_REQUESTS_MS = 10_000;

const starting: RequestListener = (_, response) => {
  response.writeHead(503, { "content-type": "application/json", "retry-after": "1" });
  response.end(JSON.stringify({ error: "The server is starting", code: "SERVICE_UNAVAILABLE" }));
};

function explain(error: unknown, host: string, port: number): string {
  const code = codeOf(error);
  if (code === "EADDRINUSE")
    return `Port ${port} on ${host} is already in use; stop what uses it, or choose another with --port`;
  if (code === "EACCES") return `Listening on port ${port} needs more privileges; choose one above 1023 with --port`;
  return `Cannot listen on ${host} (server.host, --host): ${messageOf(error)}`;
}

function isForSocket({ url = "", headers }: IncomingMessage): boolean {
  return /^\/ws\/?(\?|$)/.test(url) && headers.upgrade?.toLowerCase() === "websocket";
}

/**
 * Java's client offers HTTP/2 this way on every request. Node hands over any request that offers an upgrade, with its
 * body unread, so it is put back without the offer and parsed again.
 */
function declineUpgrade(
  server: Server,
  { method, url, httpVersion, rawHeaders }: IncomingMessage,
  socket: Duplex,
  head: Buffer,
): void {
  const headers = rawHeaders.flatMap((name, index) =>
    index % 2 || /^upgrade$/i.test(name) ? [] : [`${name}: ${rawHeaders[index + 1]}\r\n`],
  );
  socket.unshift(
    Buffer.concat([Buffer.from(`${method} ${url} HTTP/${httpVersion}\r\n${headers.join("")}\r\n`, "latin1"), head]),
  );
  server.emit("connection", socket);
}

/** Takes the port at once, so that a taken one is found before anything else has started. */
export async function listen(config: Config): Promise<HttpServer> {
  const host = config["server.host"];
  const requestTimeout = config["server.request_timeout"] * 1000;
  let listener = starting;
  let closing = false;
  // Idle connections outlast a load balancer's usual 60 s, so that it never sends into one that is being closed.
  const options = {
    requestTimeout,
    headersTimeout: requestTimeout,
    keepAliveTimeout: 65_000,
    connectionsCheckingInterval: 1000,
  };
  const server = createServer(options, (request, response) => {
    if (closing) response.setHeader("connection", "close");
    listener(request, response);
  });
  await new Promise<void>((resolve, reject) => {
    server.once("error", (error) => reject(invalid(explain(error, host, config["server.port"]))));
    server.listen({ host, port: config["server.port"], backlog: 4096 }, resolve);
  });
  const { port } = server.address() as AddressInfo;
  const urlOf = (name: string): string => `http://${isIPv6(name) ? `[${name}]` : name}:${port}`;
  return {
    url: urlOf(host),
    localUrl: urlOf(host === "0.0.0.0" ? "127.0.0.1" : host === "::" ? "::1" : host),
    serve: (next, onSocket) => {
      listener = next;
      if (onSocket)
        server.on("upgrade", (request, socket, head) =>
          isForSocket(request) ? onSocket(request, socket, head) : declineUpgrade(server, request, socket, head),
        );
    },
    close: async () => {
      closing = true;
      const closed = new Promise((resolve) => server.close(resolve));
      const sweep = setInterval(() => server.closeIdleConnections(), 20);
      if (!(await settlesWithin(closed, LAST_REQUESTS_MS))) server.closeAllConnections();
      clearInterval(sweep);
    },
  };
}
