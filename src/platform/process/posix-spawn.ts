import { closeSync, readdirSync } from "node:fs";
import { Socket } from "node:net";
import { constants } from "node:os";
import { type Child, type Exit, exitOf, type Launcher } from "./launcher.ts";

// These values are Linux's, the same in glibc and musl.
const O_CLOEXEC = 0o2_000_000;
const F_SETFD = 2;
const FD_CLOEXEC = 1;
const WNOHANG = 1;
const SETSIGDEF = 0x04;
const SETSIGMASK = 0x08;
const SETSID = 0x80;
const SIGSET_BYTES = 128;
/** More than posix_spawnattr_t and posix_spawn_file_actions_t take in either library. */
const OPAQUE_BYTES = 1024;

function systemError(errno: number): Error {
  const code = Object.entries(constants.errno).find(([, number]) => number === errno)?.[0] ?? `error ${errno}`;
  return Object.assign(new Error(code), { code });
}

/**
 * Starts children with posix_spawn, which does not copy the parent's page tables as fork does, and with real pipes.
 * Rejects where that is not available.
 */
export async function loadPosixSpawn(): Promise<Launcher> {
  if (process.platform !== "linux") throw new Error("it is used on Linux only");
  const { default: koffi } = await import("koffi");
  const libc = koffi.load(null);
  const call = (signature: string): ((...args: unknown[]) => number) => libc.func(`int ${signature}`);
  const pipe2 = call("pipe2(int *fds, int flags)");
  const waitpid = call("waitpid(int pid, int *status, int options)");
  const initActions = call("posix_spawn_file_actions_init(void *actions)");
  const destroyActions = call("posix_spawn_file_actions_destroy(void *actions)");
  const addDup2 = call("posix_spawn_file_actions_adddup2(void *actions, int from, int to)");
  const addChdir = call("posix_spawn_file_actions_addchdir_np(void *actions, const char *path)");
  const spawn = call(
    "posix_spawn(int *pid, const char *file, void *actions, void *attr, const char **argv, const char **env)",
  );

  // Node marks its own files to close on exec, but not every one that it inherited.
  const fcntl = call("fcntl(int fd, int command, int value)");
  for (const fd of readdirSync("/proc/self/fd").map(Number)) if (fd > 2) fcntl(fd, F_SETFD, FD_CLOEXEC);

  // Node ignores SIGPIPE and a child would inherit that, so every signal goes back to its default, unblocked.
  const attributes = Buffer.alloc(OPAQUE_BYTES);
  const allSignals = Buffer.alloc(SIGSET_BYTES);
  call("sigfillset(void *set)")(allSignals);
  call("posix_spawnattr_init(void *attr)")(attributes);
  call("posix_spawnattr_setsigdefault(void *attr, void *set)")(attributes, allSignals);
  call("posix_spawnattr_setsigmask(void *attr, void *set)")(attributes, Buffer.alloc(SIGSET_BYTES));
  const refused = call("posix_spawnattr_setflags(void *attr, short flags)")(
    attributes,
    SETSIGDEF | SETSIGMASK | SETSID,
  );
  if (refused) throw systemError(refused);

  // Each pid is waited for by name: waiting for any would steal the children of node:child_process.
  const running = new Map<number, (exit: Exit) => void>();
  const status = new Int32Array(1);
  process.on("SIGCHLD", () => {
    for (const [pid, resolve] of running) {
      if (waitpid(pid, status, WNOHANG) !== pid) continue;
      running.delete(pid);
      if (running.size === 0) keepAlive.unref();
      resolve(exitOf(status[0] ?? 0));
    }
  });
  // A signal listener does not keep the event loop alive.
  const keepAlive = setInterval(() => {}, 2 ** 30).unref();

  const actions = Buffer.alloc(OPAQUE_BYTES);
  return async (file, { argv, cwd, env }): Promise<Child> => {
    const opened: number[] = [];
    const openPipe = (): { read: number; write: number } => {
      const ends = new Int32Array(2);
      if (pipe2(ends, O_CLOEXEC) !== 0) throw systemError(koffi.errno());
      const [read = -1, write = -1] = ends;
      opened.push(read, write);
      return { read, write };
    };
    let kept: number[] = [];
    initActions(actions);
    try {
      const [input, output, errors] = [openPipe(), openPipe(), openPipe()];
      for (const [target, fd] of [input.read, output.write, errors.write].entries()) addDup2(actions, fd, target);
      addChdir(actions, cwd);
      const pids = new Int32Array(1);
      const entries = Object.entries(env).map(([name, value]) => `${name}=${value}`);
      const failure = spawn(pids, file, actions, attributes, [...argv, null], [...entries, null]);
      if (failure) throw systemError(failure);
      const [pid = -1] = pids;
      kept = [input.write, output.read, errors.read];
      keepAlive.ref();
      return {
        pid,
        stdin: new Socket({ fd: input.write, readable: false, writable: true }),
        stdout: new Socket({ fd: output.read, readable: true, writable: false }),
        stderr: new Socket({ fd: errors.read, readable: true, writable: false }),
        exited: new Promise((resolve) => running.set(pid, resolve)),
      };
    } finally {
      destroyActions(actions);
      for (const fd of opened) if (!kept.includes(fd)) closeSync(fd);
    }
  };
}
