import { buildProgram } from "../../src/cli/program.ts";
import { meanings } from "../../src/platform/config/meanings.ts";
import { settings } from "../../src/platform/config/settings.ts";

// The parts of the manual that are written from the code.

const cell = (text) => text.replaceAll("|", "\\|");
/** Outside code, Markdown would take <name> for a tag. */
const prose = (text) => cell(text).replaceAll("<", "&lt;").replaceAll("*", "\\*");

function table(heads, rows) {
  return [heads, heads.map(() => "---"), ...rows].map((row) => `| ${row.join(" | ")} |\n`).join("");
}

export function cliReference() {
  const program = buildProgram();
  const help = program.createHelp();
  const below = (command) => help.visibleCommands(command).filter((each) => each.name() !== "help");
  const optionsOf = (command) =>
    command.options
      .filter(({ hidden }) => !hidden)
      .map((option) => [`\`${cell(option.flags)}\``, prose(help.optionDescription(option))]);
  const rowsOf = (command, before) => {
    const name = `${before}${command.name()}`;
    const usage = [
      name,
      ...command.registeredArguments.map((each) =>
        (each.required ? "<%>" : "[%]").replace("%", each.name() + (each.variadic ? "..." : "")),
      ),
    ];
    const own = [[`**\`${usage.join(" ")}\`**`, prose(command.description())], ...optionsOf(command)];
    const inner = below(command).flatMap((each) => rowsOf(each, `${name} `));
    return before === "" && inner.length > 0 ? inner : [...own, ...inner];
  };
  return [
    "# CLI reference\n\n<!-- Written from the code by `npm run docs`. -->\n\n[The CLI's page](cli.md) explains output and logging in. Every command takes these options:\n",
    table(["Option", "Meaning"], optionsOf(program)),
    ...below(program).map(
      (noun) => `## ${noun.name()}\n\n${table(["Command or option", "Meaning"], rowsOf(noun, ""))}`,
    ),
  ].join("\n");
}

/** Which table a setting is in, by its first word. The others are in the first. */
const SETTING_TABLES = [
  [],
  ["server", "database"],
  ["message_queue"],
  ["limits", "retention"],
  ["admin", "security"],
  ["executor", "worker"],
  ["docker"],
  ["sensor"],
];

/** The page, with each of its tables written anew. */
export function configurationReference(page) {
  const tableOf = (key) =>
    Math.max(
      0,
      SETTING_TABLES.findIndex((words) => words.includes(key.split(".")[0])),
    );
  const row = ([key, { meaning, unset }]) => {
    const { fallback, kind } = settings[key];
    const plain = typeof fallback === "object" ? Object.values(fallback).join() : String(fallback ?? "");
    return [`\`${key}\``, unset ?? (plain ? `\`${plain}\`` : "none"), prose(kind.accepts), meaning];
  };
  let count = 0;
  return page.replace(/^(\|.*\n)+/gm, () => {
    const index = count++;
    return table(
      ["Key", "Default", "Accepts", "Meaning"],
      Object.entries(meanings)
        .filter(([key]) => tableOf(key) === index)
        .map(row),
    );
  });
}
