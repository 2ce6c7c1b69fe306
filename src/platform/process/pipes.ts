import { closeSync, readSync, writeSync } from "node:fs";
import { Socket } from "node:net";
import type { Readable, Writable } from "node:stream";
import { codeOf } from "../errors.ts";

// Our ends of a child's standard streams. Making, polling and closing a Node stream is much of what a short run costs, so a pipe
// that is given as a file descriptor, which must not block, becomes one only when that is needed.

/** What a pipe holds. */
const scratch = Buffer.allocUnsafe(64 * 1024);

abstract class PipeEnd<Stream extends Readable | Writable> {
  /** Until it has become a stream, or is closed. */
  protected fd: number | undefined;
  private made: Stream | undefined;

  constructor(end: number | Stream) {
    if (typeof end === "number") this.fd = end;
    else this.made = end.on("error", () => {}) as Stream;
  }

  get isStream(): boolean {
    return this.made !== undefined;
  }

  get stream(): Stream {
    this.made ??= this.streamOf(this.fd).on("error", () => {}) as Stream;
    this.fd = undefined;
    return this.made;
  }

  close(): void {
    if (this.fd !== undefined) closeSync(this.fd);
    this.fd = undefined;
    this.made?.destroy();
  }

  protected abstract streamOf(fd: number | undefined): Stream;
}

/** A child that does not read its input is no error. */
export class Input extends PipeEnd<Writable> {
  write(bytes: Buffer): void {
    const rest = this.fd === undefined ? bytes : bytes.subarray(this.writeNow(this.fd, bytes));
    if (rest.length > 0) this.stream.write(rest);
  }

  end(text: string): void {
    if (text) this.write(Buffer.from(text));
    if (this.fd === undefined) this.stream.end();
    else this.close();
  }

  protected streamOf(fd: number | undefined): Writable {
    return new Socket({ fd, readable: false, writable: true });
  }

  private writeNow(fd: number, bytes: Buffer): number {
    try {
      return writeSync(fd, bytes);
    } catch (error) {
      return codeOf(error) === "EPIPE" ? bytes.length : 0;
    }
  }
}

export class Output extends PipeEnd<Readable> {
  /** Passes on what is in the pipe, and returns whether that was all. If not, the rest comes through `stream`. */
  takeAll(receive: (chunk: Buffer) => unknown): boolean {
    try {
      // Two reads find the end of a pipe that nobody writes to any more.
      for (let reads = 0; this.fd !== undefined && reads < 2; reads++) {
        const size = readSync(this.fd, scratch);
        if (size === 0) return true;
        receive(Buffer.from(scratch.subarray(0, size)));
      }
    } catch (error) {
      if (codeOf(error) !== "EAGAIN") throw error;
    }
    return false;
  }

  protected streamOf(fd: number | undefined): Readable {
    return new Socket({ fd, readable: true, writable: false });
  }
}
