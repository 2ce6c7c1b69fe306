// Runs inside the test's network namespace, and so keeps it alive. It serves the apt repository to builds, and relays
// connections from a Unix socket to the port that each names in its first five bytes.
import { createReadStream } from "node:fs";
import { createServer as createHttpServer } from "node:http";
import { connect, createServer } from "node:net";
import { basename, join } from "node:path";

const [socket, debs, aptPort] = process.argv.slice(2);

createHttpServer(({ url }, response) =>
  createReadStream(join(debs, basename(decodeURIComponent(url))))
    .on("error", () => response.writeHead(404).end())
    .pipe(response),
).listen(Number(aptPort), "0.0.0.0");

createServer((near) =>
  near
    .on("error", () => {})
    .once("readable", () => {
      const port = Number(near.read(5));
      if (!port) return near.destroy();
      const far = connect(port, "127.0.0.1").on("error", () => near.destroy());
      near
        .on("close", () => far.destroy())
        .pipe(far)
        .pipe(near);
    }),
).listen(socket, () => console.info("ready"));
