import { createHash } from 'node:crypto';
import { readdir, readFile, rm, rmdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import type { GroupImage } from '../../engine/table-state.js';
import { describeError } from '../setback.js';
import { makeDirectory, replaceFile, syncDirectory, TEMPORARY, unlessMissing } from './disk.js';
import { CheckpointError, type Contents, Manifest, type Piece } from './manifest.js';

const MANIFEST = 'manifest';
const PIECE = /^[0-9a-f]{64}$/;
/** Refreshes share the thread, and get a turn after this much hashing. */
const HASH_BYTES = 2 ** 20;

type Group = Contents['groups'][number];

export interface Written {
  groups: Group[];
  /** Those that were not on disk yet. */
  newGroups: number;
  bytes: number;
}

/** One table's checkpoint on disk: a manifest, and an immutable piece for each row group and each live bitmap. */
export class TableFiles {
  /** The pieces that this process has written or checked. Any other file may be damaged, whatever its name. */
  private sound = new Set<string>();
  /** By the id of their row group, which saves hashing them again. */
  private blobs = new Map<string, Piece>();
  /** Pieces that no manifest names yet. */
  private drafts: string[] = [];

  constructor(readonly directory: string) {}

  async readManifest(): Promise<Manifest | undefined> {
    const file = await readFile(join(this.directory, MANIFEST)).catch(unlessMissing).catch(damaged);
    return file && Manifest.decode(file);
  }

  async readGroup({ id, part, blob, live }: Group): Promise<GroupImage> {
    const image = { id, part, bytes: await this.readPiece(blob), live: live && (await this.readPiece(live)) };
    this.blobs.set(id, blob);
    return image;
  }

  /** Makes sure that the groups are on disk. `check` is called before each, and may throw. */
  async writeGroups(images: readonly GroupImage[], check: () => void): Promise<Written> {
    await makeDirectory(this.directory);
    const present = new Set(await readdir(this.directory));
    const written: Written = { groups: [], newGroups: 0, bytes: 0 };
    const save = async (piece: Piece, content: Uint8Array): Promise<boolean> => {
      if (present.has(piece.digest) && this.sound.has(piece.digest)) return false;
      if (!present.has(piece.digest)) this.drafts.push(piece.digest);
      await replaceFile(this.directory, piece.digest, content);
      present.add(piece.digest);
      this.sound.add(piece.digest);
      written.bytes += piece.bytes;
      return true;
    };

    for (const { id, part, bytes, live } of images) {
      check();
      const group: Group = { id, part, blob: this.blobs.get(id) ?? (await pieceOf(bytes)) };
      if (await save(group.blob, bytes)) written.newGroups++;
      if (live) await save((group.live = await pieceOf(live)), live);
      written.groups.push(group);
    }
    if (written.bytes > 0) await syncDirectory(this.directory);
    return written;
  }

  async writeManifest(manifest: Manifest): Promise<void> {
    await replaceFile(this.directory, MANIFEST, manifest.encode());
    this.drafts = [];
    await syncDirectory(this.directory);
  }

  /** Gives back the space of an attempt that failed. */
  async removeDrafts(): Promise<void> {
    for (const name of this.drafts.splice(0)) await rm(join(this.directory, name), { force: true });
  }

  /** Removes every piece but those of these groups. Files that are not ours stay. */
  async keepOnly(groups: readonly Group[]): Promise<void> {
    this.blobs = new Map(groups.map(({ id, blob }) => [id, blob]));
    this.sound = new Set(groups.flatMap(({ blob, live }) => (live ? [blob.digest, live.digest] : [blob.digest])));
    this.drafts = [];
    for (const name of await readdir(this.directory)) {
      if (TEMPORARY.test(name) || (PIECE.test(name) && !this.sound.has(name))) await rm(join(this.directory, name));
    }
  }

  /** Resolves to whether there was a checkpoint. */
  async remove(): Promise<boolean> {
    const names = await readdir(this.directory).catch(unlessMissing);
    if (!names) return false;
    await rm(join(this.directory, MANIFEST), { force: true });
    await syncDirectory(this.directory);
    await this.keepOnly([]);
    if ((await readdir(this.directory)).length === 0) await rmdir(this.directory);
    return names.includes(MANIFEST);
  }

  private async readPiece({ digest, bytes }: Piece): Promise<Buffer> {
    const path = join(this.directory, digest);
    this.sound.delete(digest);
    const { size } = await stat(path).catch(damaged);
    if (size !== bytes) throw new CheckpointError('damaged', `${path} has ${size} bytes instead of ${bytes}`);
    const content = await readFile(path).catch(damaged);
    if ((await pieceOf(content)).digest !== digest) {
      throw new CheckpointError('damaged', `${path} does not match its checksum`);
    }
    this.sound.add(digest);
    return content;
  }
}

async function pieceOf(content: Uint8Array): Promise<Piece> {
  const hash = createHash('sha256');
  for (let start = 0; start < content.length; start += HASH_BYTES) {
    await setImmediate();
    hash.update(content.subarray(start, start + HASH_BYTES));
  }
  return { digest: hash.digest('hex'), bytes: content.length };
}

function damaged(error: unknown): never {
  throw new CheckpointError('damaged', describeError(error));
}
