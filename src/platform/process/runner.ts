import { randomUUID } from "node:crypto";
import * as fs from "node:fs";
import { delimiter, resolve } from "node:path";
import type { Readable } from "node:stream";
import { codeOf, messageOf } from "../errors.ts";
import { statOrNothing } from "../files.ts";
import { settlesWithin, withTimeLimit } from "../timing.ts";
import { signalProcess } from "./inspect.ts";
import { type Child, type Command, closePipes, type Exit, type Launcher } from "./launcher.ts";
import type { Output } from "./pipes.ts";
import { ProcessRecords } from "./records.ts";
import { endTree, TREE_VARIABLE } from "./tree.ts";

export interface RunOptions {
  stdin?: string;
  /** While a promise that it returns is pending, no more is read, and so the child's writes come to wait. */
  stdout(chunk: Buffer): void | Promise<void>;
  stderr(chunk: Buffer): void;
  /** Aborting ends the process and all its descendants. */
  signal: AbortSignal;
  /** Between SIGTERM and SIGKILL, when it is not the runner's usual time. */
  graceMs?: number;
  /** When it is not the runner's usual one. */
  launch?: Launcher;
}

/** How long after its exit a child's output may stay open, held by something that it started. */
const DRAIN_MS = 250;
/** Output waits in its pipes this long. Most scripts have ended by then, and theirs is read in one go. */
const UNREAD_MS = 40;

/** A process could not be started. The message says why, for the user. */
export class StartError extends Error {}

export function findExecutable(name: string, { cwd, env }: Omit<Command, "argv">): string | undefined {
  if (name.includes("/")) return resolve(cwd, name);
  const candidates = (env.PATH ?? "/usr/local/bin:/usr/bin:/bin").split(delimiter).filter(Boolean);
  return candidates
    .map((directory) => resolve(cwd, directory, name))
    .find((path) => {
      const stats = statOrNothing(path);
      return stats?.isFile() && (stats.mode & 0o111) !== 0;
    });
}

function explainStartFailure(error: unknown, file: string, cwd: string): string {
  const code = codeOf(error);
  if (code === "E2BIG") return "its arguments and environment variables are too large; pass large values on stdin";
  if (!fs.existsSync(cwd)) return `its working directory ${cwd} does not exist`;
  if (code === "EACCES") return "it is not executable (permission denied)";
  if (code === "ENOEXEC") return "it is neither a program for this machine nor a script that starts with #!";
  if (code !== "ENOENT") return messageOf(error);
  if (!fs.existsSync(file)) return "it does not exist";
  const interpreter = /^#!\s*(\S+)/.exec(fs.readFileSync(file).toString("latin1", 0, 256))?.[1];
  return `its ${interpreter ? `interpreter ${interpreter}` : "dynamic loader"} does not exist on this machine`;
}

/** Runs processes, and keeps a record of each on disk. */
export class ProcessRunner {
  readonly records: ProcessRecords;
  private readonly launch: Launcher;
  private readonly graceMs: number;

  /** The caller holds a lock on the folder `records`. */
  constructor(launch: Launcher, records: string, graceMs: number) {
    this.launch = launch;
    this.records = new ProcessRecords(records);
    this.graceMs = graceMs;
  }

  /** Ends what an earlier owner of the folder left running. Returns how many runs it had recorded. */
  endLeftovers(): Promise<number> {
    return this.records.endLeftovers((tree) => endTree(tree, Math.min(this.graceMs, 1000)));
  }

  async run(command: Command, options: RunOptions): Promise<Exit> {
    const [name = ""] = command.argv;
    const file = findExecutable(name, command);
    if (!file) throw new StartError(`Cannot start ${name}: it is not on the worker's PATH`);
    if (command.argv.some((argument) => argument.includes("\0"))) {
      throw new StartError(`Cannot start ${name}: its command line contains a NUL character`);
    }
    const tag = randomUUID();
    const record = this.records.add(tag);
    try {
      const { launch = this.launch } = options;
      const child = await launch(file, { ...command, env: { ...command.env, [TREE_VARIABLE]: tag } }).catch((error) =>
        Promise.reject(new StartError(`Cannot start ${name}: ${explainStartFailure(error, file, command.cwd)}`)),
      );
      record.note(child.pid, launch === this.launch);
      return await this.attend(child, tag, options);
    } finally {
      record.erase();
    }
  }

  /** Like `run`, and ends the process once the time is up. */
  async runFor(ms: number, command: Command, options: RunOptions): Promise<{ exit: Exit; timedOut: boolean }> {
    const { result: exit, timedOut } = await withTimeLimit(ms, options.signal, (signal) =>
      this.run(command, { ...options, signal }),
    );
    return { exit, timedOut };
  }

  private async attend(
    child: Child,
    tag: string,
    { stdin, stdout, stderr, signal, graceMs }: RunOptions,
  ): Promise<Exit> {
    child.stdin.end(stdin ?? "");
    let drained: Promise<unknown> | undefined;
    const follow = (outputs: [Output, RunOptions["stdout"]][]): Promise<unknown> =>
      Promise.all(outputs.map(([output, receive]) => drain(output.stream, receive, child.exited)));
    const outputs: Parameters<typeof follow>[0] = [
      [child.stdout, stdout],
      [child.stderr, stderr],
    ];
    const startFollowing = (): undefined => {
      drained = follow(outputs);
    };
    // A stream that exists is read at once, or Node would throw its data away when the child exits.
    const following = child.stdout.isStream ? startFollowing() : setTimeout(startFollowing, UNREAD_MS);
    let ending: Promise<void> | undefined;
    const end = (): void => {
      ending ??= endTree({ groups: [child.pid], tag }, graceMs ?? this.graceMs).catch(
        () => void signalProcess(-child.pid, "SIGKILL"),
      );
    };
    if (signal.aborted) end();
    signal.addEventListener("abort", end);
    const exit = await child.exited;
    signal.removeEventListener("abort", end);
    await ending;
    if (following) clearTimeout(following);
    const open = drained ? [] : outputs.filter(([output, receive]) => !output.takeAll(receive));
    if (open.length > 0) drained = follow(open);
    if (drained && !(await settlesWithin(drained, DRAIN_MS))) {
      // On a busy loop the timer can fire before what is already in the pipes has been read.
      await new Promise((resolve) => setImmediate(resolve));
    }
    // Background jobs end with their script. One that is meant to stay must leave the group, as `setsid` does.
    signalProcess(-child.pid, "SIGKILL");
    closePipes(child);
    return exit;
  }
}

function drain(stream: Readable, receive: RunOptions["stdout"], exited: Promise<unknown>): Promise<void> {
  // Once the child has gone there is nobody left to slow down, and what is in the pipe must still be read.
  let gone = false;
  const resume = (): void => void stream.resume();
  void exited.then(() => (gone = true)).then(resume);
  const onData = (chunk: Buffer): void => {
    const pending = receive(chunk);
    if (!pending || gone) return;
    stream.pause();
    pending.then(resume, resume);
  };
  return new Promise((resolve) => {
    stream.on("data", onData).once("end", resolve).on("error", resolve);
  });
}
