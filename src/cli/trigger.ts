import { Argument, type Command } from "commander";
import { invalid } from "../platform/errors.ts";
import { schemaTable } from "./action.ts";
import { path } from "./client.ts";
import { addSwitches, online } from "./command.ts";
import { details } from "./output.ts";

export function addTriggerCommands(program: Command): void {
  const trigger = program.command("trigger").description("List the kinds of event, and manage their webhooks");
  trigger
    .command("list")
    .description("List triggers")
    .option("--pack <ref>", "only this pack's")
    .action(
      online<{ pack?: string }>(async ({ api, out, options }) => {
        const columns = { ref: "ref", enabled: "enabled", webhook: "webhook_enabled", description: "description" };
        await out.list(await api.list(path`/triggers`, { pack_ref: options.pack }), columns, "No triggers.");
      }),
    );
  trigger
    .command("show <ref>")
    .description("Show a trigger, with its webhook's URL")
    .action(
      online(async ({ api, out, subject }) => {
        const found = await api.call("GET", path`/triggers/${subject}`);
        const fields = ["ref", "label", "description", "enabled", "sensor_ref", "webhook_enabled", "webhook_url"];
        await out.print(found, details(found, fields) + schemaTable(found.param_schema));
      }),
    );
  trigger
    .command("url <ref>")
    .description("Print a trigger's webhook URL and nothing else")
    .action(
      online(async ({ api, out, subject }) => {
        const { webhook_enabled, webhook_url } = await api.call("GET", path`/triggers/${subject}`);
        if (!webhook_enabled)
          throw invalid(`${subject} has no webhook; give it one with: attune trigger webhook enable ${subject}`);
        if (!webhook_url) throw invalid("Seeing a webhook's URL needs the grant triggers:update");
        await out.print({ webhook_url }, String(webhook_url));
      }),
    );
  trigger
    .command("webhook")
    .description("Give a trigger a webhook, remove it, or replace its key")
    .addArgument(new Argument("<change>").choices(["enable", "disable", "regenerate"]))
    .argument("<ref>")
    .action(
      online(async ({ api, out, args: [change = "", ref = ""] }) => {
        const changed = await api.call("POST", path`/triggers/${ref}/webhooks/${change}`);
        await out.print(changed, String(changed.webhook_url ?? `${ref} has no webhook now`));
      }),
    );
  addSwitches(trigger);
}
