import { readFile, stat } from "node:fs/promises";
import { messageOf, UserError } from "../../platform/errors.ts";
import { MAX_ARCHIVE_BYTES, type PackFiles } from "./bundle.ts";
import { readPackArchive } from "./read-archive.ts";
import { readPackFolder } from "./read-folder.ts";

const DOWNLOAD_TIMEOUT_MS = 120_000;

function refusal(message: string): UserError {
  return new UserError("BAD_REQUEST", message);
}

function checkArchiveSize(bytes: number): void {
  if (bytes > MAX_ARCHIVE_BYTES) throw refusal("A pack's archive may be 100 MiB at most");
}

async function download(url: string): Promise<Buffer> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  try {
    const response = await fetch(url, { signal: AbortSignal.timeout(DOWNLOAD_TIMEOUT_MS) });
    if (!response.ok || !response.body) throw refusal(`The download failed with status ${response.status}`);
    for await (const chunk of response.body) {
      size += chunk.length;
      checkArchiveSize(size);
      chunks.push(chunk);
    }
  } catch (error) {
    throw error instanceof UserError
      ? error
      : refusal(`The download failed: ${messageOf((error instanceof Error && error.cause) || error)}`);
  }
  return Buffer.concat(chunks);
}

/** Reads a pack from a folder or an archive on the server, or from the URL of an archive. */
export async function readPackSource(
  source: string,
  refSpec: string | null | undefined,
): Promise<{ files: PackFiles; warnings: string[] }> {
  const isUrl = /^https?:\/\//i.test(source);
  if (/^git(@|:\/\/)/.test(source) || (isUrl && (refSpec || /\.git\/?$/.test(source)))) {
    throw refusal("Installing from git is not supported yet; clone the repository and upload its folder");
  }
  if (isUrl) return { files: await readPackArchive(await download(source)), warnings: [] };
  const stats = await stat(source).catch(() => undefined);
  if (stats?.isDirectory()) return readPackFolder(source);
  if (!stats?.isFile())
    throw refusal(`There is no folder or archive at ${source} on the server, and no pack registry to look in`);
  checkArchiveSize(stats.size);
  const archive = await readFile(source).catch((error) =>
    Promise.reject(refusal(`Cannot read ${source}: ${messageOf(error)}`)),
  );
  return { files: await readPackArchive(archive), warnings: [] };
}
