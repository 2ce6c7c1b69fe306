import { hostname } from "node:os";
import { readIfPresent } from "../../platform/files.ts";

/** The id of the container that this process runs in. The engine mounts /etc/hostname from a folder of that name. */
export function ownContainerId(): string | undefined {
  const mounts = readIfPresent("/proc/self/mountinfo")?.toString() ?? "";
  return /\/([0-9a-f]{64})\/\S*hostname \/etc\/hostname /.exec(mounts)?.[1] ?? /^[0-9a-f]{12}$/.exec(hostname())?.[0];
}
