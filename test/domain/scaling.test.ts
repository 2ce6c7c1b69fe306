import fc from "fast-check";
import { expect, test } from "vitest";
import { decide, unservedDemand } from "../../src/domain/pools/scaling.ts";

const pool = fc
  .record({ min: fc.nat(3), room: fc.nat(4), max_concurrent_tasks: fc.integer({ min: 1, max: 4 }) })
  .map((drawn) => ({ ...drawn, max: drawn.min + drawn.room, idle_timeout: 2 }));
const members = fc
  .array(
    fc.record({
      phase: fc.constantFrom("starting", "ready", "ready", "cordoned", "draining", "dead"),
      running: fc.nat(2),
      idleSeconds: fc.nat(3),
      outdated: fc.boolean(),
    }),
    { maxLength: 8 },
  )
  .map((list) => list.map((member, index) => ({ ...member, name: `m${index}` })));

test("a step never passes max, and takes a busy member only to replace it or to get under max", () => {
  fc.assert(
    fc.property(pool, members, fc.nat(30), (config, states, waiting) => {
      const { start, stop } = decide(config, states, waiting);
      expect(start === 0 || states.length + start <= config.max).toBe(true);
      for (const { name, phase, running, outdated } of states) {
        if (phase !== "ready")
          expect(stop.includes(name)).toBe(phase === "dead" || (phase === "cordoned" && config.max === 0));
        else if (running > 0 && !outdated && states.length <= config.max) expect(stop).not.toContain(name);
      }
    }),
  );
});

test("from any state, a steady queue leads to the size that it asks for, all up to date, and it stays there", () => {
  fc.assert(
    fc.property(pool, members, fc.nat(30), (config, first, waiting) => {
      let states = first.filter(({ phase }) => phase !== "cordoned");
      for (let round = 0; round < 60; round++) {
        const { start, stop } = decide(config, states, waiting);
        const staying = states
          .filter(({ phase }) => phase !== "draining")
          .map((member) => ({
            ...member,
            running: 0,
            idleSeconds: member.idleSeconds + 1,
            phase: stop.includes(member.name) ? "draining" : "ready",
          }));
        states = [
          ...staying,
          ...Array.from({ length: start }, (_, index) => ({
            name: `${round}.${index}`,
            phase: "starting",
            running: 0,
            idleSeconds: 0,
            outdated: false,
          })),
        ];
      }
      const size = Math.max(config.min, Math.min(config.max, Math.ceil(waiting / config.max_concurrent_tasks)));
      expect([states.length, states.some(({ outdated }) => outdated), decide(config, states, waiting)]).toEqual([
        size,
        false,
        { wanted: size, start: 0, stop: [] },
      ]);
    }),
  );
});

test("demand leaves out what the pool cannot serve, and what other workers have room for, once", () => {
  const lane = (labels, count) => ({ needs: { runtimes: {}, labels }, count });
  const others = [{ runtimes: [], labels: {}, free: 3 }];
  expect(
    unservedDemand(
      [lane({}, 2), lane({}, 2), lane({ zone: "a" }, 5), lane({ gpu: "1" }, 9)],
      ({ labels }) => !labels.gpu,
      others,
    ),
  ).toBe(6);
});

test("an outdated member stays until its replacement is ready, when there is room for both", () => {
  const config = { min: 1, max: 2, max_concurrent_tasks: 1, idle_timeout: 2 };
  const old = { name: "old", phase: "ready", running: 0, idleSeconds: 9, outdated: true };
  const fresh = (phase) => ({ name: "new", phase, running: 0, idleSeconds: 0, outdated: false });
  expect(
    [[old], [old, fresh("starting")], [old, fresh("ready")]].map((states) => decide(config, states, 0)),
  ).toMatchObject([
    { start: 1, stop: [] },
    { start: 0, stop: [] },
    { start: 0, stop: ["old"] },
  ]);
});
