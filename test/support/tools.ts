import { existsSync, readdirSync } from "node:fs";
import { delimiter, join } from "node:path";

const DEBIAN_POSTGRES = "/usr/lib/postgresql";
const postgresFolders = existsSync(DEBIAN_POSTGRES)
  ? readdirSync(DEBIAN_POSTGRES).map((version) => join(DEBIAN_POSTGRES, version, "bin"))
  : [];

function find(name, folders = []) {
  return [...folders, ...process.env.PATH.split(delimiter), "/usr/sbin"]
    .map((folder) => join(folder, name))
    .find(existsSync);
}

/** The outside programs that some suites need, each with the package that provides it. */
export const tools = {
  nats: { path: find("nats-server"), install: "nats-server" },
  postgres: { path: find("initdb", postgresFolders), install: "postgresql" },
  openssl: { path: find("openssl"), install: "openssl" },
  curl: { path: find("curl"), install: "curl" },
};

export function lacks(...names) {
  return names.some((name) => !tools[name].path);
}
