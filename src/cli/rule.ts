import type { Command } from "commander";
import { invalid } from "../platform/errors.ts";
import { childOf, type Json, type JsonObject } from "../platform/json.ts";
import { path } from "./client.ts";
import {
  addRemoval,
  addSwitches,
  flagArgument,
  jsonArgument,
  objectArgument,
  online,
  textArgument,
} from "./command.ts";
import { details } from "./output.ts";

interface RuleOptions {
  label?: string;
  description?: string;
  trigger?: string;
  action?: string;
  conditions?: Json;
  criteria?: Json;
  actionParams?: JsonObject;
  triggerParams?: JsonObject;
  enabled?: boolean;
}

/** JSON for the structured forms, and otherwise an expression as it is. */
function conditionsArgument(given: string): Json {
  const text = textArgument(given).trim();
  return /^(\{(?!\{)|\[\s*[{\]"]|")/.test(text) ? jsonArgument(text) : { expression: text };
}

function withRuleOptions(command: Command): Command {
  return command
    .option("--label <text>", "its name for people")
    .option("--description <text>", "what it is for")
    .option("--conditions <conditions>", "an expression, or conditions as JSON or @file", conditionsArgument)
    .option("--criteria <conditions>", "the same as --conditions", conditionsArgument)
    .option("--action-params <json>", "the action's parameters, with {{ }} templates", objectArgument)
    .option("--trigger-params <json>", "the trigger's parameters, such as a timer's interval", objectArgument)
    .option("--enabled [true|false]", "whether it is on", flagArgument);
}

function fieldsOf({
  label,
  description,
  trigger,
  action,
  conditions,
  criteria,
  actionParams,
  triggerParams,
  enabled,
}: RuleOptions): object {
  return {
    label,
    description,
    trigger_ref: trigger,
    action_ref: action,
    conditions: conditions ?? criteria,
    action_params: actionParams,
    trigger_params: triggerParams,
    enabled,
  };
}

function state({ enabled, broken, broken_reason }: JsonObject): string {
  return `${enabled ? "enabled" : "disabled"}${broken ? `, broken: ${broken_reason}` : ""}`;
}

export function addRuleCommands(program: Command): void {
  const rule = program.command("rule").description("Connect triggers to actions");
  rule
    .command("list")
    .description("List rules")
    .option("--pack <ref>", "only this pack's")
    .option("--trigger <ref>", "only on this trigger")
    .option("--action <ref>", "only with this action")
    .option("--enabled [true|false]", "only those that are on, or off", flagArgument)
    .action(
      online<RuleOptions & { pack?: string }>(async ({ api, out, options: { pack, trigger, action, enabled } }) => {
        const rules = await api.list(path`/rules`, {
          pack_ref: pack,
          trigger_ref: trigger,
          action_ref: action,
          enabled,
        });
        await out.list(rules, { ref: "ref", trigger: "trigger_ref", action: "action_ref", state }, "No rules.");
      }),
    );
  rule
    .command("show <ref>")
    .description("Show a rule")
    .action(
      online(async ({ api, out, subject }) => {
        const found = await api.call("GET", path`/rules/${subject}`);
        const [latest] = out.forPeople
          ? await api.list(path`/enforcements`, { rule_ref: subject }, 1).catch(() => [])
          : [];
        const last_match = latest
          ? `event ${latest.event}: ${latest.error ? `nothing ran: ${latest.error}` : `execution ${latest.execution}`}`
          : null;
        const due = await api.json("GET", path`/rules/${subject}/schedule`).then(
          (reply) => childOf(reply, "data"),
          () => undefined,
        );
        const next_due = Array.isArray(due) ? due.join("\n") || "never again" : null;
        const fields = [
          "ref",
          "label",
          "description",
          "state",
          "trigger_ref",
          "trigger_params",
          "next_due",
          "conditions",
          "action_ref",
          "action_params",
          "last_match",
        ];
        await out.print(
          due ? { ...found, next_due: due } : found,
          details({ ...found, state: state(found), last_match, next_due }, fields),
        );
      }),
    );
  withRuleOptions(rule.command("create"))
    .description("Create a rule; it is enabled unless you say otherwise")
    .requiredOption("--name <name>", "its ref after the pack's: letters, digits, _ and -")
    .requiredOption("--pack <ref>", "the pack that it belongs to")
    .requiredOption("--trigger <ref>", "the trigger whose events it meets")
    .requiredOption("--action <ref>", "the action that it runs")
    .action(
      online<RuleOptions & { name: string; pack: string }>(async ({ api, out, options }) => {
        const { name, pack, label = name } = options;
        const created = await api.call("POST", path`/rules`, {
          ...fieldsOf(options),
          ref: name,
          pack_ref: pack,
          label,
        });
        await out.print(created, `Created the rule ${created.ref} (${state(created)})`);
      }),
    );
  withRuleOptions(rule.command("update <ref>"))
    .description("Change a rule")
    .option("--trigger <ref>", "the trigger whose events it meets")
    .option("--action <ref>", "the action that it runs")
    .action(
      online<RuleOptions>(async ({ api, out, subject, options }) => {
        const changes = fieldsOf(options);
        if (Object.values(changes).every((value) => value === undefined))
          throw invalid("Nothing to change; see: attune rule update --help");
        const updated = await api.call("PUT", path`/rules/${subject}`, changes);
        await out.print(updated, `Updated the rule ${subject} (${state(updated)})`);
      }),
    );
  addSwitches(rule);
  addRemoval(rule, "delete", "Delete a rule; its history stays");
}
