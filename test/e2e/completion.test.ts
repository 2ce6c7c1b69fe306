import { execFileSync } from "node:child_process";
import { expect, test } from "vitest";
import { launchProgram } from "../support/attune.ts";

test("bash completes commands, options and their choices", async () => {
  const { stdout: script } = await launchProgram(["completion", "bash"]).exited;
  const press = `COMP_WORDS=(attune "$@"); COMP_CWORD=$#; _attune; echo "\${COMPREPLY[*]}"`;
  const offers = (...words) =>
    execFileSync("bash", ["-s", "--", ...words], { input: `${script}\n${press}`, encoding: "utf8" }).trim();
  expect(offers("pac")).toBe("pack");
  expect(offers("pack", "ins")).toBe("install");
  expect(offers("--profile", "rule", "-j", "pack", "conf")).toBe("config");
  expect(offers("pack", "install", "./folder", "--ref")).toBe("--ref-spec");
  expect(offers("pack", "list", "--output", "")).toBe("table json yaml");
  expect(offers("--output", "=", "j")).toBe("json");
  expect(offers("completion", "")).toBe("bash zsh fish");
  expect(offers("serve", "--dev", "")).toBe("");
});

test("an unknown shell is refused with the choices", async () => {
  expect(await launchProgram(["completion", "csh"]).exited).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("bash, zsh, fish"),
  });
});
