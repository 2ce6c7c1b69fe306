import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { Header } from "tar";
import { expect, test } from "vitest";
import { decodeBundle, digestOf, encodeBundle } from "../../src/domain/packs/bundle.ts";
import { readPackArchive } from "../../src/domain/packs/read-archive.ts";
import { writePackArchive } from "../../src/domain/packs/write-archive.ts";
import { UserError } from "../../src/platform/errors.ts";

function tarOf(...entries) {
  const blocks = entries.flatMap(({ content = "", ...fields }) => {
    const header = Buffer.alloc(512);
    new Header({ type: "File", mode: 0o644, size: content.length, ...fields }).encode(header);
    return [header, Buffer.from(content), Buffer.alloc(-content.length & 511)];
  });
  return Buffer.concat([...blocks, Buffer.alloc(1024)]);
}

const manifest = { path: "pack.yaml", content: "ref: a" };
const pathsIn = async (...entries) => [...(await readPackArchive(gzipSync(tarOf(...entries)))).keys()].sort();

test("a pack may lie in one top folder, with clutter beside it and links inside it", async () => {
  const entries = [
    { path: "./", type: "Directory" },
    { path: "./top/Pack.YML" },
    { path: "./top/Actions/a.sh" },
    { path: "./top/Actions/._a.yaml" },
    { path: "./top/.git/config" },
    { path: "./top/lib", type: "SymbolicLink", linkpath: "Actions" },
  ];
  expect(await pathsIn(...entries)).toEqual(["actions/a.sh", "lib/a.sh", "pack.yaml"]);
});

test.each([
  [{ path: "../evil" }, "outside"],
  [{ path: "a/../../evil" }, "outside"],
  [{ path: "/etc/evil" }, "outside"],
  [{ path: "..\\evil" }, "outside"],
  [{ path: "link", type: "SymbolicLink", linkpath: "/etc/passwd" }, "inside the pack"],
  [{ path: "link", type: "SymbolicLink", linkpath: "../.." }, "inside the pack"],
  [{ path: "link", type: "Link", linkpath: "../x" }, "inside the pack"],
  [{ path: "link", type: "SymbolicLink", linkpath: "link" }, "inside the pack"],
  [{ path: "pipe", type: "FIFO" }, "not a file"],
  [{ path: "pack.yaml/child" }, "both a file and a folder"],
])("%j is refused", (entry, message) => expect(pathsIn(manifest, entry)).rejects.toThrow(message));

test("an archive cannot expand without bound", async () => {
  const tenMegabytes = gzipSync(Buffer.alloc(10 << 20));
  const bomb = Buffer.concat([gzipSync(tarOf(manifest)), ...Array(40).fill(tenMegabytes)]);
  await expect(readPackArchive(bomb)).rejects.toThrow("expands to more than 256 MiB");
  await expect(readPackArchive(gzipSync(gzipSync(tarOf(manifest))))).rejects.toThrow("not a .tar.gz");
  await expect(
    pathsIn(manifest, ...Array.from({ length: 20_001 }, (_, index) => ({ path: `f${index}` }))),
  ).rejects.toThrow("20000 files at most");
  const copies = Array.from({ length: 300 }, (_, index) => ({ path: `l${index}`, type: "Link", linkpath: "big" }));
  await expect(pathsIn(manifest, { path: "big", content: "x".repeat(1 << 20) }, ...copies)).rejects.toThrow(
    "256 MiB at most",
  );
});

test("files survive an archive and a bundle", async () => {
  const file = fc.record({
    executable: fc.boolean(),
    content: fc.uint8Array({ maxLength: 1100, size: "max" }).map((bytes) => Buffer.from(bytes)),
  });
  const path = fc.stringMatching(/^lib\/[a-zé ]{1,150}\.py$/, { size: "max" });
  await fc.assert(
    fc.asyncProperty(fc.array(fc.tuple(path, file), { maxLength: 4 }), file, async (others, first) => {
      const files = new Map([["pack.yaml", first], ...others]);
      expect(digestOf(await decodeBundle(await encodeBundle(await readPackArchive(writePackArchive(files)))))).toBe(
        digestOf(files),
      );
    }),
    { numRuns: 50 },
  );
});

test("a damaged archive is read or refused, and nothing else", async () => {
  const whole = tarOf(manifest, { path: "actions/a.sh", content: "x".repeat(700) });
  await fc.assert(
    fc.asyncProperty(fc.nat(whole.length - 1), fc.nat(255), fc.nat(whole.length), async (at, byte, length) => {
      const outcome = await readPackArchive(
        Buffer.from(whole)
          .fill(byte, at, at + 1)
          .subarray(0, length),
      ).catch((error) => error);
      return outcome instanceof Map || outcome instanceof UserError;
    }),
  );
});
