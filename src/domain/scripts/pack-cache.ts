import { chmodSync, existsSync, mkdirSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { chmod, mkdir, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { decodeText, EncodingError } from "../../platform/text.ts";
import { decodeBundle, digestOf } from "../packs/bundle.ts";

const SCRIPT_NAME = /\.(sh|bash|py|js|cjs|mjs|rb|pl)$/i;

/** Undoes what a Windows editor does to a script: bash would trip over each CR, and the kernel over a byte-order mark. */
export function asUnixScript(path: string, content: Buffer): Buffer {
  const start = content.toString("latin1", 0, 4096);
  const marked = /^(\xef\xbb\xbf|\xff\xfe|\xfe\xff|[^\0]\0[^\0]\0|\0[^\0]\0[^\0])/.test(start);
  const hasShebang = /^[\xef\xbb\xbf\xff\xfe]*#!/.test(start.slice(0, 12).replaceAll("\0", ""));
  if (!(hasShebang || SCRIPT_NAME.test(path))) return content;
  let text = content.toString("latin1");
  try {
    if (marked) text = Buffer.from(decodeText(content)).toString("latin1");
  } catch (error) {
    if (!(error instanceof EncodingError)) throw error;
  }
  // Only a file whose first line ends that way was saved so; a CR further down may be meant.
  if (/^[^\r\n]*\r+\n/.test(text)) text = text.replace(/\r+\n/g, "\n");
  else if (!text.includes("\n")) text = text.replaceAll("\r", "\n");
  return Buffer.from(text, "latin1");
}

export function removeReadOnly(path: string): void {
  if (!existsSync(path)) return;
  const unlock = (directory: string): void => {
    chmodSync(directory, 0o700);
    for (const entry of readdirSync(directory, { withFileTypes: true })) {
      if (entry.isDirectory()) unlock(join(directory, entry.name));
    }
  };
  unlock(path);
  rmSync(path, { recursive: true, force: true });
}

/** Packs' files on this machine, read-only, each fetched once by its digest. It starts and ends empty. */
export class PackCache {
  private readonly unpacked = new Map<string, Promise<string>>();
  private readonly root: string;
  private readonly fetch: (digest: string) => Promise<Buffer | undefined>;

  constructor(root: string, fetch: (digest: string) => Promise<Buffer | undefined>) {
    this.root = root;
    this.fetch = fetch;
    this.clear();
    mkdirSync(root, { recursive: true });
    // Otherwise a package.json further up with "type": "module" would break every CommonJS pack.
    writeFileSync(join(root, "package.json"), '{ "type": "commonjs" }\n');
  }

  /** The pack's root. Its parent folder is this digest's alone, and writable. */
  folderOf(digest: string, packRef: string): Promise<string> {
    const key = `${digest}/${packRef}`;
    let folder = this.unpacked.get(key);
    if (!folder) {
      folder = this.unpack(digest, join(this.root, digest.slice(0, 24), packRef));
      this.unpacked.set(key, folder);
      folder.catch(() => this.unpacked.delete(key));
    }
    return folder;
  }

  clear(): void {
    removeReadOnly(this.root);
  }

  private async unpack(digest: string, folder: string): Promise<string> {
    const bundle = await this.fetch(digest);
    const files = bundle && (await decodeBundle(bundle));
    if (!files || digestOf(files) !== digest) throw new Error("the server does not have the pack's files");
    removeReadOnly(folder);
    const directories = new Set([folder]);
    for (const path of files.keys()) {
      for (let parent = dirname(join(folder, path)); !directories.has(parent); parent = dirname(parent))
        directories.add(parent);
    }
    for (const directory of directories) await mkdir(directory, { recursive: true });
    for (const [path, { executable, content }] of files) {
      await writeFile(join(folder, path), asUnixScript(path, content), { mode: executable ? 0o555 : 0o444 });
    }
    for (const directory of directories) await chmod(directory, 0o555);
    return folder;
  }
}
