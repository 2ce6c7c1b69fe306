import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { tempDir } from "./scratch.ts";

/**
 * A pack with these workflows, by name, and three actions: `say` notes its word in a ledger and gives it back as data,
 * `hold` waits for `open`, and `flaky` fails for its word until `open`.
 */
export async function workflowPack(attune, workflows, files = {}) {
  const [ledger, gate] = ["ledger", "gate"].map((name) => join(tempDir(), name));
  const all = (graphs) => ({
    "actions/say.yaml": { ref: "say", entry_point: `echo "$word" >> ${ledger}; cat`, output_format: "json" },
    "actions/hold.yaml": { ref: "hold", entry_point: `until [ -e ${gate} ]; do sleep 0.02; done` },
    "actions/flaky.yaml": {
      ref: "flaky",
      entry_point: `echo "$word" >> ${ledger}; [ "$word" != bad ] || [ -e ${gate} ] || { echo broke >&2; exit 1; }`,
    },
    ...Object.fromEntries(
      Object.entries(graphs).map(([ref, graph]) => [`workflows/${ref}.yaml`, { ref, version: "1", ...graph }]),
    ),
    ...files,
  });
  const pack = await attune.pack(all(workflows));
  return {
    pack,
    ref: `${pack}.${Object.keys(workflows)[0]}`,
    said: () => (existsSync(ledger) ? readFileSync(ledger, "utf8").trim().split("\n") : []),
    open: () => writeFileSync(gate, ""),
    replace: (graphs) => attune.pack(all(graphs), pack),
  };
}

export const say = (name, more = {}) => ({ name, action: "say", input: { word: name }, ...more });
