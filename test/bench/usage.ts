import { readFileSync } from "node:fs";
import { join } from "node:path";
import { listProcesses } from "../../src/platform/process/inspect.ts";

const MS_PER_TICK = 10;

function read(pid, file) {
  try {
    return readFileSync(`/proc/${pid}/${file}`, "latin1");
  } catch {
    return "";
  }
}

/** The sum of these fields of /proc/<pid>/stat, numbered as in proc(5). */
function ticksMs(pid, ...numbers) {
  const fields = read(pid, "stat").split(") ")[1]?.split(" ") ?? [];
  return numbers.reduce((total, number) => total + Number(fields[number - 3] ?? 0), 0) * MS_PER_TICK;
}

function family(pid) {
  return listProcesses().flatMap((each) => (each.pid === pid || each.parent === pid ? [each.pid] : []));
}

function megabytes(pid, field) {
  return (Number(new RegExp(`^${field}: +(\\d+)`, "m").exec(read(pid, "smaps_rollup"))?.[1] ?? 0) * 1024) / 1e6;
}

export const cpuMs = (pid) => ticksMs(pid, 14, 15);

/** With its children, living and dead. */
export const familyCpuMs = (pid) => family(pid).reduce((total, each) => total + ticksMs(each, 14, 15, 16, 17), 0);

export const residentMb = (pid) => megabytes(pid, "Rss");

/** With its children, counting what they share once. */
export const familyMb = (pid) => family(pid).reduce((total, each) => total + megabytes(each, "Pss"), 0);

export const embeddedPid = (dataDir) => Number.parseInt(readFileSync(join(dataDir, "postgres/postmaster.pid")), 10);
