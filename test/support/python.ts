import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { writeFiles } from "./scratch.ts";

/** A wheel of the module `greeter`, as the files of a pack that depends on it. */
export function wheelFiles(version, more = {}) {
  const info = `greeter-${version}.dist-info`;
  const cwd = writeFiles({
    "greeter.py": `VERSION = "${version}"\n`,
    ...more,
    [`${info}/METADATA`]: `Metadata-Version: 2.1\nName: greeter\nVersion: ${version}\n`,
    [`${info}/WHEEL`]: "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
    [`${info}/RECORD`]: "",
  });
  const name = `greeter-${version}-py3-none-any.whl`;
  execFileSync("python3", ["-m", "zipfile", "-c", name, "greeter.py", ...Object.keys(more), info], { cwd });
  return {
    [`wheels/${name}`]: readFileSync(join(cwd, name)),
    "requirements.txt": `--no-index\r\n./wheels/${name}\r\n`,
  };
}
