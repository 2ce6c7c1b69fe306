import { createHash } from "node:crypto";
import { readdirSync, readFileSync, statSync } from "node:fs";
import { join, posix } from "node:path";
import { readIfPresent, statOrNothing } from "../../platform/files.ts";
import { decodeText } from "../../platform/text.ts";
import { staysInside } from "../packs/bundle.ts";

/** A pack's list of dependencies, such as requirements.txt. */
export interface Manifest {
  name: string;
  /** Whether it holds nothing but comments. */
  blank: boolean;
  /** The files and folders of the pack that it draws on, such as a wheel or a lock file. */
  locals: string[];
  hasLocalFolder: boolean;
  /** Of it and of those. */
  digest: string;
}

const NPM_COMPANIONS = ["package-lock.json", "npm-shrinkwrap.json", ".npmrc"];
const PATH_OPTIONS = ["-r", "-c", "-f", "-e", "--requirement", "--constraint", "--find-links", "--editable"];

function textOf(bytes: Buffer): string {
  try {
    return decodeText(bytes);
  } catch {
    return bytes.toString();
  }
}

/** The words of a manifest that may be paths. Those that are not files of the pack are dropped later. */
function pathsNamedIn(name: string, text: string): string[] {
  if (name.endsWith(".json")) {
    const sections = text.match(/"(\w*[dD]ependencies|overrides)"\s*:\s*\{[^}]*\}/g) ?? [];
    return [
      ...NPM_COMPANIONS,
      ...[...sections.join().matchAll(/:\s*"(?:file:)?([^"]+)"/g)].map(([, path = ""]) => path),
    ];
  }
  const words = text.replace(/(^|\s)#.*/g, "").split(/[\s="']+/);
  const isPath = (word: string, index: number): boolean =>
    /^(\.|file:)|\/|\.(whl|zip|tgz|gz)$/.test(word) || PATH_OPTIONS.includes(words[index - 1] ?? "");
  return words.filter(isPath).map((word) => word.replace(/^file:|\[.*\]$/g, ""));
}

export function readManifest(packDir: string, name: string): Manifest | undefined {
  const bytes = staysInside(name) ? readIfPresent(join(packDir, name)) : undefined;
  if (!bytes) return undefined;
  const hash = createHash("sha256").update(bytes);
  const locals = new Map<string, "file" | "folder">();

  const follow = (from: string, text: string): void => {
    for (const named of pathsNamedIn(from, text).filter((path) => path.length < 200 && !path.startsWith("/"))) {
      const path = posix.join(posix.dirname(from), named).replace(/\/$/, "");
      const stats =
        (path === "." || staysInside(path)) && !locals.has(path) ? statOrNothing(join(packDir, path)) : undefined;
      if (!stats) continue;
      locals.set(path, stats.isDirectory() ? "folder" : "file");
      const inside = stats.isDirectory()
        ? readdirSync(join(packDir, path), { recursive: true, encoding: "utf8" }).sort()
        : [""];
      for (const file of inside.filter((each) => statSync(join(packDir, path, each)).isFile())) {
        hash.update(`\0${path}/${file}\0`).update(readFileSync(join(packDir, path, file)));
      }
      if (stats.isFile() && /\.(txt|in)$/.test(path)) follow(path, textOf(readFileSync(join(packDir, path))));
    }
  };
  const text = textOf(bytes);
  follow(name, text);
  const blank = text.split("\n").every((line) => /^\s*(#|$)/.test(line));
  return {
    name,
    blank,
    locals: [...locals.keys()],
    hasLocalFolder: [...locals.values()].includes("folder"),
    digest: hash.digest("hex"),
  };
}
