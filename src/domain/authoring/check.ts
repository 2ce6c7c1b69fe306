import { join } from "node:path";
import { invalid, UserError } from "../../platform/errors.ts";
import { installRoot } from "../../platform/installation.ts";
import type { Definitions, Pack } from "../catalog/snapshot.ts";
import { digestOf, type PackFiles } from "../packs/bundle.ts";
import { CORE_PACK, folderWarnings, loadPack } from "../packs/install.ts";
import { COMPONENT_FOLDERS, MANIFEST } from "../packs/layout.ts";
import { type Finding, PackSource } from "../packs/pack-source.ts";
import { readPackFolder } from "../packs/read-folder.ts";
import { MemoryEdit } from "./memory-edit.ts";
import { checkRulePaths } from "./rule-paths.ts";
import { readTestPlan, type TestPlan } from "./test-plan.ts";

export interface LoadedPack {
  pack: Pack;
  files: PackFiles;
  /** The files of the other packs that it was loaded with, core aside. */
  companions: PackFiles[];
  view: Definitions;
  plan: TestPlan;
}

export interface CheckedPack {
  errors: Finding[];
  warnings: Finding[];
  /** Absent when one of its files could not be parsed. */
  loaded?: LoadedPack;
}

const MAX_COMPANIONS = 100;

function load(edit: MemoryEdit, source: PackSource, isCore = false): Promise<Pack> {
  return loadPack(edit, source, { replace: true, isCore }, async (files) => digestOf(files));
}

async function loadCompanion(edit: MemoryEdit, folder: string, isCore = false): Promise<PackFiles> {
  const source = new PackSource((await readPackFolder(folder)).files);
  await load(edit, source, isCore).catch((error) => {
    if (source.errors.length === 0) throw error;
  });
  if (source.errors.length > 0) throw invalid(`${folder}: ${source.refusal().message}`);
  return source.files;
}

/** A remark on a whole file or folder, which reads `path: message`. */
function asFinding(remark: string): Finding {
  const [file = "", ...message] = remark.split(": ");
  return { file, line: 1, message: message.join(": ") };
}

/** Whichever part of the loader has a correction to offer has found a slip. */
function isMistake(finding: Finding): boolean {
  return finding.isMistake === true || finding.message.includes("; did you mean ");
}

/** Some files are parsed twice, and so some findings are made twice. */
function inOrder(findings: Finding[]): Finding[] {
  const distinct = new Map(
    findings.map(({ file, line, message }) => [`${file}:${line}:${message}`, { file, line, message }]),
  );
  return [...distinct.values()].sort((a, b) => a.file.localeCompare(b.file) || a.line - b.line);
}

/** Loads a pack as a server would, beside core and the given other packs, and then holds it to more. */
export async function checkPack(folder: string, companionFolders: string[] = []): Promise<CheckedPack> {
  if (companionFolders.length > MAX_COMPANIONS) throw invalid(`--with may name ${MAX_COMPANIONS} packs at most`);
  const { files, warnings: skipped } = await readPackFolder(folder);
  const edit = new MemoryEdit();
  await loadCompanion(edit, join(installRoot, "packs", CORE_PACK), true);
  const companions: PackFiles[] = [];
  for (const companion of companionFolders) companions.push(await loadCompanion(edit, companion));

  const source = new PackSource(files);
  const pack = await load(edit, source).catch((error) => {
    if (!(error instanceof UserError)) throw error;
    if (source.errors.length === 0) source.errors.push({ file: MANIFEST, line: 1, message: error.message });
    return undefined;
  });
  const { view } = edit;
  if (pack) for (const file of source.yamlFilesIn(COMPONENT_FOLDERS.rules)) checkRulePaths(source, file, pack, view);
  // A case would be blamed for naming what a file with errors fails to define.
  const plan = pack && source.unreadable.length === 0 ? readTestPlan(source, pack.ref, view) : undefined;
  const remarks = [
    ...source.warnings,
    ...source.ignoredKeys,
    ...[...skipped, ...folderWarnings(source)].map(asFinding),
  ];
  return {
    errors: inOrder([...source.errors, ...remarks.filter(isMistake)]),
    warnings: inOrder(remarks.filter((remark) => !isMistake(remark))),
    loaded: pack && plan && { pack, files, companions, view, plan },
  };
}
