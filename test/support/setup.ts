import fc from "fast-check";
import { afterAll } from "vitest";
import { cleanUp } from "./scratch.ts";

fc.configureGlobal({ seed: Number(process.env.SEED ?? 20_260_101), numRuns: Number(process.env.RUNS ?? 200) });
afterAll(() => cleanUp());
