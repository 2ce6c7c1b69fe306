import { spawn } from "node:child_process";
import { once } from "node:events";
import { statSync } from "node:fs";
import { createInterface } from "node:readline";

async function follow({ id, config: { path, contains } }) {
  const end = statSync(path, { throwIfNoEntry: false })?.size ?? 0;
  // -F waits for a file that is not there yet, and follows it through a rotation.
  const tail = spawn("tail", ["-c", `+${end + 1}`, "-F", "--", path], { stdio: ["ignore", "pipe", "inherit"] });
  console.error(`Following ${path}`);
  for await (const line of createInterface({ input: tail.stdout })) {
    if (!line.includes(contains)) continue;
    const room = process.stdout.write(`${JSON.stringify({ trigger_instance_id: id, path, line })}\n`);
    if (!room) await once(process.stdout, "drain");
  }
  throw new Error(`tail stopped following ${path}`);
}

await Promise.all(JSON.parse(process.env.ATTUNE_SENSOR_TRIGGERS).map(follow));
