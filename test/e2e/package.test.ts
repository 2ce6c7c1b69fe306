import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { ROOT } from "../support/attune.ts";
import { launch } from "../support/processes.ts";
import { tempDir, until, writeFiles } from "../support/scratch.ts";

const INSTALL_MS = 600_000;
// What `npm test` says of its own package would mislead the npm that runs here.
const npmEnv = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^npm_(package|lifecycle|config_(local_|global_)?prefix)/.test(name)),
);

async function run(cwd, file, args, env = npmEnv) {
  const { code, stdout, stderr } = await launch(file, args, { cwd, env }).exited;
  expect(code, `${file} ${args.join(" ")}\n${stderr.slice(-3000)}`).toBe(0);
  return stdout;
}

const sources = {};
beforeAll(async () => {
  // A copy, since packing builds, and other tests are running the checkout's dist/.
  const repository = tempDir();
  const listed = await run(ROOT, "git", ["ls-files", "-z", "--cached", "--others", "--exclude-standard"]);
  for (const name of listed.split("\0").filter((each) => each && existsSync(join(ROOT, each))))
    cpSync(join(ROOT, name), join(repository, name));
  const git = (...args) => run(repository, "git", ["-c", "user.name=Test", "-c", "user.email=t@example.com", ...args]);
  await git("init");
  await git("add", "--all");
  await git("commit", "--no-gpg-sign", "--message=Everything");
  sources["a git URL"] = `git+file://${repository}`;

  // Links are enough for the build, but what goes into the tarball must be real.
  const { bundleDependencies } = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));
  mkdirSync(join(repository, "node_modules"));
  for (const name of readdirSync(join(ROOT, "node_modules"))) {
    const [from, to] = [ROOT, repository].map((folder) => join(folder, "node_modules", name));
    if (bundleDependencies.includes(name)) cpSync(from, to, { recursive: true });
    else symlinkSync(from, to);
  }
  const destination = tempDir();
  const packed = await run(repository, "npm", ["pack", "--silent", "--pack-destination", destination]);
  sources["the tarball"] = join(destination, packed.trim());
}, INSTALL_MS);

async function install(source, globally) {
  const place = writeFiles({ "package.json": '{"name": "user", "private": true}' });
  const where = globally ? ["--global", "--prefix", place] : [];
  // Installing must not need a compiler.
  const env = { ...npmEnv, CC: "false", CXX: "false" };
  await run(place, "npm", ["install", "--prefer-offline", "--no-audit", "--no-fund", ...where, source], env);
  return globally
    ? { program: join(place, "bin/attune"), root: join(place, "lib/node_modules/attune") }
    : { program: join(place, "node_modules/.bin/attune"), root: join(place, "node_modules/attune") };
}

for (const source of ["a git URL", "the tarball"]) {
  for (const way of ["globally", "as a dependency"]) {
    test.concurrent(`${source} installs ${way}, and runs the README's job`, { timeout: INSTALL_MS }, async () => {
      const { program, root } = await install(sources[source], way === "globally");
      expect(readFileSync(join(root, "LICENSE"), "utf8")).toContain("MIT License");

      const home = tempDir();
      const env = { PATH: process.env.PATH, HOME: home };
      const server = launch(program, ["serve", "--roles=all", "--port=0"], { cwd: home, env });
      const listening = () => /listening on (http:\S+?)"/.exec(server.stdout)?.[1];
      await until(() => server.ended || listening());
      expect(server.ended, server.stdout + server.stderr).toBe(false);
      const attune = (...args) => run(home, program, args, env);

      const hook = (await attune("trigger", "url", "hello.visitor")).trim();
      expect((await fetch(hook, { method: "POST", body: '{"name": "Ada"}' })).status).toBe(200);
      await until(async () => /completed .* Hello, Ada!/.test(await attune("execution", "list")));
      expect(await attune("run", "core.echo", "message=packed")).toContain("packed");
      const page = await (await fetch(listening())).text();
      const [, script] = /<script[^>]* src="([^"]+)"/.exec(page);
      expect((await fetch(new URL(script, listening()))).headers.get("content-type")).toContain("javascript");
      expect((await server.stop()).code).toBe(0);
    });
  }
}

test("the lock file names no registry", () => {
  expect(readFileSync(join(ROOT, "package-lock.json"), "utf8")).not.toContain('"resolved"');
});
