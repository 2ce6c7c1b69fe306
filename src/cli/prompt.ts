import { createInterface } from "node:readline";
import { Writable } from "node:stream";
import { invalid } from "../platform/errors.ts";

/** Reads one line from the terminal without showing it, or from a pipe. */
export function askSecret(question: string): Promise<string> {
  const terminal = process.stdin.isTTY === true;
  const silent = new Writable({ write: (_chunk, _encoding, done) => done() });
  const lines = createInterface({ input: process.stdin, output: silent, terminal });
  if (terminal) process.stderr.write(`${question}: `);
  return new Promise<string>((resolve, reject) => {
    lines.once("line", resolve);
    lines.once("close", () =>
      reject(invalid(`${question} was not given; type it, pipe it in, or see --help for its option`)),
    );
  }).finally(() => {
    lines.close();
    if (terminal) process.stderr.write("\n");
  });
}
