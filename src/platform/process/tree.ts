import { pollUntil } from "../timing.ts";
import { listProcesses, signalProcess, startedWith } from "./inspect.ts";

/** Children inherit this variable, which finds those that left their process group and lost their parent. */
export const TREE_VARIABLE = "ATTUNE_PROCESS_TAG";

export interface Tree {
  groups: number[];
  /** The start of the value of TREE_VARIABLE. */
  tag: string;
}

/** Sends SIGTERM to every process of the tree, and SIGKILL to those still there after the grace period. */
export async function endTree({ groups, tag }: Tree, graceMs: number): Promise<void> {
  // Members are remembered because one that is known only by its parent is lost when that parent dies.
  const verdicts = new Map<string, boolean>();
  const members = (): { pid: number; group: number }[] => {
    const all = listProcesses().filter(({ pid }) => pid !== process.pid);
    const found = new Set<number>();
    for (let size = -1; size !== found.size; ) {
      size = found.size;
      for (const { pid, parent, group, started } of all) {
        const identity = `${pid}:${started}`;
        const tagged = verdicts.get(identity) ?? startedWith(pid, `${TREE_VARIABLE}=${tag}`);
        const member = tagged || groups.includes(group) || found.has(parent);
        verdicts.set(identity, member);
        if (member) found.add(pid);
      }
    }
    return all.filter(({ pid }) => found.has(pid));
  };
  const signalAll = (signal: NodeJS.Signals): number => {
    const living = members();
    for (const group of groups) signalProcess(-group, signal);
    for (const { pid, group } of living) if (!groups.includes(group)) signalProcess(pid, signal);
    return living.length;
  };
  signalAll("SIGTERM");
  await pollUntil(() => members().length === 0, graceMs, 50);
  await pollUntil(() => signalAll("SIGKILL") === 0, 2000);
}
