import fc from "fast-check";
import { expect, test } from "vitest";
import { frameReader } from "../../src/platform/docker/frames.ts";

test("the two streams come apart whole, wherever the chunks end", () => {
  const frames = fc.array(fc.tuple(fc.constantFrom(1, 2), fc.uint8Array({ maxLength: 20 })));
  fc.assert(
    fc.property(frames, fc.array(fc.integer({ min: 1, max: 30 }), { minLength: 1 }), (sent, sizes) => {
      const wire = Buffer.concat(
        sent.flatMap(([stream, bytes]) => [Buffer.of(stream, 0, 0, 0, 0, 0, 0, bytes.length), bytes]),
      );
      const received = [[], []];
      const read = frameReader(...received.map((bytes) => (chunk) => bytes.push(...chunk)));
      for (let [offset, turn] = [0, 0]; offset < wire.length; offset += sizes[turn++ % sizes.length])
        read(wire.subarray(offset, offset + sizes[turn % sizes.length]));
      expect(received).toEqual(
        [1, 2].map((wanted) => sent.flatMap(([stream, bytes]) => (stream === wanted ? [...bytes] : []))),
      );
    }),
  );
});
