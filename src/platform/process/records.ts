import * as fs from "node:fs";
import { join } from "node:path";
import { readIfPresent } from "../files.ts";
import { inspectProcess } from "./inspect.ts";
import type { Tree } from "./tree.ts";

/** Each write covers the one before. */
const RECORD_BYTES = 256;
const MAX_IDLE_FILES = 64;
const ASK_EVERY_MS = 1000;
const SLACK_MS = 1000;
const MS_PER_TICK = 10;

export interface ProcessRecord {
  /** `isNew` says that the process did not exist yet when the record was made. */
  note(pid: number, isNew: boolean): void;
  erase(): void;
}

/**
 * A file for each running process, so that the next owner of the folder can end leftovers. Its lines are the machine's
 * boot id, the pid, by when that had started, and its tag. Files are used again, since making one costs far more than a write.
 */
export class ProcessRecords {
  readonly folder: string;
  private readonly boot: string = readIfPresent("/proc/sys/kernel/random/boot_id")?.toString().trim() ?? "";
  private asked = { at: 0, ticks: 0 };
  private readonly idle: { path: string; fd: number }[] = [];

  /** The caller holds a lock on the folder. */
  constructor(folder: string) {
    this.folder = folder;
    fs.mkdirSync(folder, { recursive: true });
  }

  /** Call it before the process starts, so that no moment exists at which a crash would leave it unrecorded. */
  add(tag: string): ProcessRecord {
    const path = join(this.folder, tag);
    const file = this.idle.pop() ?? { path, fd: fs.openSync(path, "w") };
    const write = (...lines: unknown[]): boolean => {
      try {
        return fs.writeSync(file.fd, `${lines.join("\n")}\n`.padEnd(RECORD_BYTES), 0) > 0;
      } catch {
        // On a full disk the child must still be attended to. A new file's name is its tag, which will find it.
        return false;
      }
    };
    write(this.boot, "", "", tag);
    const madeAt = Date.now();
    return {
      note: (pid, isNew) => write(this.boot, pid, this.startOf(pid, isNew ? madeAt : undefined), tag),
      erase: () => {
        if (this.idle.length < MAX_IDLE_FILES && write("", "", "", "")) this.idle.push(file);
        else remove(file);
      },
    };
  }

  /** What an earlier owner of the folder had running. Each is forgotten once `end` has ended it. */
  async endLeftovers(end: (tree: Tree) => Promise<void>): Promise<number> {
    const ended = await Promise.all(
      fs.readdirSync(this.folder).map(async (name) => {
        const [boot, pid, started, tag = name] = fs.readFileSync(join(this.folder, name), "utf8").split("\n");
        // A pid is not reused while a group of that number lives, so without a leader the group is still ours.
        const leader = pid ? inspectProcess(Number(pid)) : undefined;
        const ours =
          boot === this.boot && Number(pid) > 1 && (leader ? hadStartedBy(leader.started, started) : boot !== "");
        if (tag) await end({ groups: ours ? [Number(pid)] : [], tag });
        fs.rmSync(join(this.folder, name), { force: true });
        return tag;
      }),
    );
    return ended.filter(Boolean).length;
  }

  close(): void {
    for (const file of this.idle.splice(0)) remove(file);
  }

  /**
   * Asking Linux about a process waits until that has finished loading its program. So it is asked once a second, and
   * the start of the others is bounded from that. No pid comes round again within the slack.
   */
  private startOf(pid: number, notBefore: number | undefined): string | undefined {
    const sinceMs = Date.now() - this.asked.at;
    if (sinceMs >= 0 && sinceMs < ASK_EVERY_MS)
      return String(this.asked.ticks + Math.ceil((sinceMs + SLACK_MS) / MS_PER_TICK));
    const started = inspectProcess(pid)?.started;
    if (notBefore && /^\d+$/.test(started ?? "")) this.asked = { at: notBefore, ticks: Number(started) };
    return started;
  }
}

function remove({ path, fd }: { path: string; fd: number }): void {
  fs.closeSync(fd);
  fs.rmSync(path, { force: true });
}

/** Linux counts ticks since its boot. Elsewhere it is a date, which is recorded as it is. */
function hadStartedBy(started: string, recorded: string | undefined): boolean {
  return started === recorded || (recorded !== "" && Number(started) <= Number(recorded));
}
