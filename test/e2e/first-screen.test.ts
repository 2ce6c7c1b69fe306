import { readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { PROGRAM, ROOT, startAttune } from "../support/attune.ts";
import { launch } from "../support/processes.ts";
import { until } from "../support/scratch.ts";
import { startNats } from "../support/services.ts";
import { lacks } from "../support/tools.ts";

const readme = readFileSync(join(ROOT, "README.md"), "utf8");

for (const bus of ["in-process", "NATS"]) {
  describe.skipIf(lacks("curl") || (bus === "NATS" && lacks("nats")))(
    `the README's first screen on the ${bus} bus`,
    () => {
      let attune;
      beforeAll(async () => {
        attune = await startAttune({
          settings: bus === "NATS" ? { "message_queue.url": (await startNats()).url } : {},
        });
      });

      /** Runs the README's line that starts so. */
      async function follow(start) {
        const line = readme.split("\n").find((each) => each.startsWith(start));
        const command = line.replaceAll("npx attune", `"${process.execPath}" "${PROGRAM}"`);
        const { code, stdout, stderr } = await launch("sh", ["-c", command], {
          cwd: attune.home,
          env: { PATH: process.env.PATH, HOME: attune.home },
        }).exited;
        expect(code, stderr).toBe(0);
        return stdout;
      }

      test("one curl fires the example's rule, and its script's result is listed", async () => {
        expect(JSON.parse(await follow("curl")).data).toMatchObject({ event_id: 1, trigger_ref: "hello.visitor" });
        await attune.ended(1);
        expect(await follow("npx attune execution list")).toMatch(
          /hello\.greet +hello\.greet_visitor +completed .* Hello, Ada!/,
        );
      });

      test("a new Python pack passes its test and is installed", async () => {
        for (const verb of ["new", "test"]) await follow(`npx attune pack ${verb}`);
        expect(await follow("npx attune pack install")).toContain("Loaded the pack mine");
      });

      test("the example timer gives one execution for each second, until it is disabled", async () => {
        await follow("npx attune rule enable");
        const ticks = async () => (await attune.all("events?trigger_ref=core.intervaltimer")).reverse();
        await until(async () => (await ticks()).length >= 3);
        await attune.cli(["rule", "disable", "core.echo_every_second"]);
        const events = await ticks();
        const due = events.map(({ payload }) => Date.parse(payload.scheduled_at));
        // Exact multiples: on a stalled machine a tick may be skipped, but none drifts or repeats.
        expect(due.slice(1).every((time, index) => time > due[index] && (time - due[index]) % 1000 === 0)).toBe(true);
        expect(events[0]).toMatchObject({
          rule_ref: "core.echo_every_second",
          payload: { interval_seconds: 1 },
          config: { trigger_params: { interval: 1 } },
        });
        const runs = await Promise.all(
          (await attune.all("executions?rule_ref=core.echo_every_second")).reverse().map(({ id }) => attune.ended(id)),
        );
        expect(runs.map(({ result }) => result.stdout)).toEqual(events.map((_, index) => `Tick ${index + 1}`));
      });
    },
  );
}
