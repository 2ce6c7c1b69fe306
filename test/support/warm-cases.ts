// Scripts whose output must be the same whether they start warm or cold. Each prints what it can find out about itself.

export const PYTHON_CASES = {
  "its module": `"""Doc."""
import sys, __main__
print(__name__, __doc__, __file__, __spec__, __package__, __cached__, type(__loader__).__name__, __loader__.path)
print(list(globals()), vars(__main__) is globals(), type(__builtins__), sys.argv, getattr(sys, "orig_argv", 0))`,
  "its interpreter": `import json, sys
print(sys.path, sys.flags, sys.executable, sys.prefix, sys.meta_path[:1], len(sys.meta_path), sys.excepthook)
print(sorted(set(sys.modules) - {"gc", "atexit", "_ast"}), sys.exc_info(), hasattr(sys, "last_value"))`,
  "its process": `import os
print(os.getcwd(), os.getsid(0) == os.getpgid(0) == os.getpid(), os.umask(0), sorted(os.listdir("/proc/self/fd")))
print(open("/proc/self/cmdline").read().split("\\0"), sorted(os.environ))
shown = dict(entry.split("=", 1) for entry in open("/proc/self/environ").read().split("\\0") if entry)
print(sorted(shown), all(os.environ[name] == value for name, value in shown.items()))`,
  "its signals": `import signal
print([signal.getsignal(number) for number in range(1, 32)], signal.set_wakeup_fd(-1))
print([line for line in open("/proc/self/status") if line.startswith(("SigBlk", "SigIgn", "SigCgt", "Threads"))])`,
  "its streams": `import os, sys
for stream in (sys.stdin, sys.stdout, sys.stderr):
    print(stream, stream.errors, stream.write_through, os.get_blocking(stream.fileno()), os.get_inheritable(stream.fileno()))
print(repr(sys.stdin.read()))`,
  "its thread": `import logging, threading, os
main = threading.current_thread()
print(main is threading.main_thread(), main.native_id == os.getpid(), threading.active_count(), logging.root.handlers)`,
  "what an earlier run changed": `import json, os, sys
print(hasattr(json, "mark"), os.environ.get("MARK"), os.getcwd(), sys.getrecursionlimit())
json.mark = os.environ["MARK"] = "x"; os.chdir("/"); sys.setrecursionlimit(99)`,
  "an exit code": "import sys\nsys.exit(7)",
  "an exit code past a byte": "raise SystemExit(-1)",
  "an exit with words": "import sys\nsys.exit('it broke')",
  "an exit with True": "exit(True)",
  "os._exit": "import atexit, os\natexit.register(print, 'not shown')\nos._exit(3)",
  "an exception": "def f():\n    try: 1 / 0\n    except Exception as e: raise KeyError('k') from e\nf()",
  "its own excepthook": "import sys\nsys.excepthook = lambda *a: print(a[1], a[2].tb_lineno) or sys.exit(9)\n1 / 0",
  "a broken excepthook": "import sys\nsys.excepthook = lambda *a: missing\n1 / 0",
  "an interrupt": "import atexit, os, time\natexit.register(print, 'bye')\nraise KeyboardInterrupt",
  "a signal": "import os\nos.kill(os.getpid(), 15)",
  "exit handlers": `import atexit, sys
atexit.register(print, "last"); atexit.register(lambda: sys.exit(4)); atexit.register(print, "first")
sys.exit(2)`,
  "a file left open": "out = open('/dev/stdout', 'w')\nout.write('flushed at exit')\ndef keeps_a_cycle(): pass",
  "a file left on a preloaded module": "import json\njson.out = open('/dev/stdout', 'w')\njson.out.write('flushed')",
  "a replaced stdout": "import io, sys\nsys.stdout = io.TextIOWrapper(open(1, 'wb', closefd=False))\nprint('buffered')",
  "a destructor": "class A:\n    def __del__(self): print('destroyed')\na = A()\na.me = a",
  "a destructor after gc.freeze": "import gc\nout = open('/dev/stdout', 'w')\nout.write('flushed')\ngc.freeze()",
  "a metaclass":
    "class M(type):\n    def __getattr__(cls, name): print(name)\nclass A(metaclass=M): pass\na = A()\nprint(1)",
  "an unfinished generator": "def g():\n    try: yield\n    finally: print('closed')\nx = g()\nnext(x)",
  "a thread that outlasts it": `import atexit, threading
atexit.register(print, "handler")
threading.Thread(target=lambda: (threading.main_thread().join(), print("thread"))).start()`,
  "a native library's buffer": `import ctypes
libc = ctypes.CDLL(None)
libc.fdopen.restype = ctypes.c_void_p
libc.fputs(b"from C", ctypes.c_void_p(libc.fdopen(1, b"w")))`,
  multiprocessing: `import multiprocessing as mp
def double(n): return 2 * n
if __name__ == "__main__":
    for method in ("fork", "spawn"):
        with mp.get_context(method).Pool(1) as pool: print(pool.map(double, [1, 2]))`,
  "a child's exit code": "import subprocess\nprint(subprocess.run('cat; exit 3', shell=True).returncode)",
  "asyncio and a log": `import asyncio, logging
logging.basicConfig(format="%(name)s %(module)s %(message)s")
logging.warning(asyncio.run(asyncio.sleep(0, "slept")))`,
  "a future import": "from __future__ import annotations\nx: Missing = 1\nprint(__annotations__)",
};

export const NODE_CASES = {
  "its module.cjs": `console.log(require.main === module, module.id, module.parent, __filename, module.paths);
console.log(process.argv, process.argv0, process.execArgv, process.title, Object.keys(require.cache));
console.log(Object.keys(globalThis), Object.getOwnPropertyDescriptor(require("module"), "runMain"));`,
  "its module.mjs": "console.log(import.meta.url, process.argv, await Promise.resolve(typeof require));",
  "its process.cjs": `const fs = require("fs");
const shown = fs.readFileSync("/proc/self/environ", "utf8").split("\\0").filter(Boolean).sort();
const held = Object.entries(process.env).map((entry) => entry.join("=")).sort();
console.log(process.cwd(), fs.readFileSync("/proc/self/cmdline", "utf8").split("\\0"), Object.keys(process.env).sort());
console.log(shown.join() === held.join(), fs.readdirSync("/proc/self/fd").length, fs.readFileSync(0, "utf8"));`,
  "its input as a stream.mjs": "for await (const chunk of process.stdin) console.log(String(chunk));",
  "its clocks.cjs": `const [before, { startTime }, after] = [performance.now(), performance.mark("a"), performance.now()];
const { duration } = performance.measure("m", "a");
console.log(before <= startTime && startTime <= after, duration >= 0 && duration <= performance.now() - before);
console.log(performance.measure("n", { start: 1, duration: 2 }).duration, performance.measure("o").startTime);`,
  "the order of its callbacks.cjs": `setImmediate(console.log, "immediate");
Promise.resolve("promise").then(console.log);
process.nextTick(console.log, "tick");`,
  "what an earlier run changed.cjs": "console.log(globalThis.mark, process.env.MARK); mark = process.env.MARK = 1;",
  "exit handlers.cjs": `process.once("beforeExit", (code) => console.log("before", code));
process.on("exit", (code) => console.log("exit", code));
process.exitCode = 6;`,
  "an exception.cjs": "Error.stackTraceLimit = 99; throw new Error('broke');",
  "a rejection.mjs": "await Promise.reject(new Error('broke'));",
  "an await that never ends.mjs": "await new Promise(() => {});",
  "a syntax error.cjs": "}",
  "a signal.cjs": "process.kill(process.pid, 'SIGTERM'); setInterval(() => {}, 1000);",
  "a thread and a child.cjs": `const threads = require("worker_threads");
if (!threads.isMainThread || process.send) console.log(process.execArgv, process.env.ATTUNE_ATTEMPT);
else new threads.Worker(__filename).on("exit", () => require("child_process").fork(__filename));`,
};
