import { gzipSync } from "node:zlib";
import { Header, Pax } from "tar";
import type { PackFiles } from "./bundle.ts";

const BLOCK = 512;

/** A .tar.gz of exactly these files. */
export function writePackArchive(files: PackFiles): Buffer {
  const blocks = [...files].flatMap(([path, { executable, content }]) => {
    const header = new Header({
      path,
      mode: executable ? 0o755 : 0o644,
      size: content.length,
      type: "File",
      mtime: new Date(0),
    });
    const encoded = Buffer.alloc(BLOCK);
    // A path that is too long for the header, or not ASCII, goes in an extended header before it.
    const extension = header.encode(encoded) ? [new Pax({ path }).encode()] : [];
    return [...extension, encoded, content, Buffer.alloc((BLOCK - (content.length % BLOCK)) % BLOCK)];
  });
  return gzipSync(Buffer.concat([...blocks, Buffer.alloc(2 * BLOCK)]));
}
