import { createServer, type RequestListener } from "node:http";
import { type AddressInfo, isIPv6 } from "node:net";
import type { Config } from "../platform/config/settings.ts";
import { codeOf, invalid, messageOf } from "../platform/errors.ts";
import { settlesWithin } from "../platform/timing.ts";

export interface HttpServer {
  /** Where it listens. */
  url: string;
  /** Where a program on this machine reaches it, which differs when it listens on every address. */
  localUrl: string;
  serve(listener: RequestListener): void;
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
    serve: (next) => {
      listener = next;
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
