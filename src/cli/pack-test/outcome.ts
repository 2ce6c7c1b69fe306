import type { Json } from "../../platform/json.ts";

export type Failure = { line: number; message: string; expected?: Json; actual?: Json };

/** How one case or one runner went. */
export type Outcome = {
  name: string;
  file: string;
  line: number;
  failures: Failure[];
  /** A runner's own tests. Absent when it did not get to its end. */
  counts?: { passed: number; failed: number };
};
