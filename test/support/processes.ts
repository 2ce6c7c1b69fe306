import { spawn } from "node:child_process";
import { onCleanUp } from "./scratch.ts";

/** Starts a process, collects what it prints, and sees that it is gone when the test file is done. */
export function launch(file, args, { input, stopWith = "SIGTERM", ...options } = {}) {
  const child = spawn(file, args, options);
  const launched = { child, pid: child.pid, stdout: "", stderr: "", ended: false };
  child.stdout.setEncoding("utf8").on("data", (text) => (launched.stdout += text));
  child.stderr.setEncoding("utf8").on("data", (text) => (launched.stderr += text));
  child.stdin.on("error", () => {}).end(input);
  launched.exited = new Promise((resolve) =>
    child.on("close", (code, signal) => {
      launched.ended = true;
      resolve({ code, signal, stdout: launched.stdout, stderr: launched.stderr });
    }),
  );
  launched.stop = (signal = stopWith) => {
    child.kill("SIGCONT");
    child.kill(signal);
    return launched.exited;
  };
  onCleanUp(() => launched.stop());
  return launched;
}
