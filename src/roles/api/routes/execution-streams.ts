import { Readable } from "node:stream";
import * as v from "valibot";
import { LOG_START, readLog } from "../../../domain/executions/logs.ts";
import { type ExecutionNews, executionNews, NEWS_ADDRESS } from "../../../domain/executions/news.ts";
import { mayRead } from "../../../domain/executions/queries.ts";
import { stringifyJson } from "../../../platform/json.ts";
import { keyword, parseInput } from "../../../platform/shapes.ts";
import { deferred, settlesWithin } from "../../../platform/timing.ts";
import { eventStream } from "../event-stream.ts";
import { type Api, NumberText, type Route, route } from "../route.ts";
import { any, text } from "../shapes.ts";
import { permittedExecution } from "./executions.ts";

const LogPath = v.object({ stream: keyword(["stdout", "stderr"]) });

export function executionPayload({ executor: _, ...news }: ExecutionNews): object {
  return { entity_type: "execution", entity_id: news.id, ...news, workflow_task: null };
}

export function executionStreamRoutes(api: Api): Route[] {
  const { db, link, closing, config } = api;
  return [
    route("GET executions/stream", "executions:read", {
      summary: "Follow the status changes of all executions, or of one",
      query: v.object({ execution_id: v.optional(NumberText) }),
      reply: any,
      replyType: "text/event-stream",
      handle: ({ caller, query: { execution_id } }) =>
        eventStream(closing, async (sink) => {
          const { promise: overrun, resolve: drop } = deferred();
          const unsubscribe = link.serve(NEWS_ADDRESS, executionNews, async (batch) => {
            for (const news of batch.filter(({ id }) => id === (execution_id ?? id))) {
              if (await mayRead(db, caller, news)) sink.send(stringifyJson(executionPayload(news)));
            }
            if (sink.overrun) drop();
          });
          await link.flush();
          // The grants were checked when the stream opened, so it lasts no longer than a token does.
          await settlesWithin(overrun, config["security.jwt_access_expiration"] * 1000, sink.closed);
          unsubscribe();
        }),
    }),
    route("GET executions/{id}/logs/{stream}", "executions:read", {
      summary: "An execution's stdout or stderr, as far as it has got",
      reply: text,
      replyType: "text/plain",
      handle: async ({ caller, id, param }) => {
        const { stream } = parseInput(LogPath, { stream: param("stream") });
        await permittedExecution(api, caller, "executions:read", id());
        const chunks = Readable.from(readLog(db, id(), stream, LOG_START)).map((piece) => Buffer.from(piece.text));
        const headers = { "content-type": "text/plain; charset=utf-8", "x-content-type-options": "nosniff" };
        return new Response(Readable.toWeb(chunks) as ReadableStream, { headers });
      },
    }),
  ];
}
