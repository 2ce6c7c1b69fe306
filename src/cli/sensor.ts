import type { Command } from "commander";
import { path } from "./client.ts";
import { addSwitches, online } from "./command.ts";

export function addSensorCommands(program: Command): void {
  const sensor = program.command("sensor").description("List what watches the world for events");
  sensor
    .command("list")
    .description("List sensors")
    .option("--pack <ref>", "only this pack's")
    .action(
      online<{ pack?: string }>(async ({ api, out, options }) => {
        await out.list(
          await api.list(path`/sensors`, { pack_ref: options.pack }),
          { ref: "ref", enabled: "enabled", triggers: "trigger_refs" },
          "No sensors.",
        );
      }),
    );
  sensor
    .command("show <ref>")
    .description("Show a sensor")
    .action(
      online(async ({ api, out, subject }) => {
        await out.show(await api.call("GET", path`/sensors/${subject}`), [
          "ref",
          "label",
          "description",
          "enabled",
          "trigger_refs",
          "mode",
          "runtime_ref",
          "entrypoint",
          "config",
        ]);
      }),
    );
  addSwitches(sensor);
}
