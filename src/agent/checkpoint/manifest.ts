/** A manifest is a line, `tidbit checkpoint VERSION DIGEST`, and what that digest covers: a line of origin, and JSON. */
import { createHash } from 'node:crypto';
import type { GenerationId } from '../catalog.js';
import type { Fingerprint } from '../fingerprint.js';

/** It must grow with any change to these files, to a `Fingerprint`, or to the keys that values have. */
const VERSION = 1;
const HEAD = /^tidbit checkpoint (\d{1,9}) ([0-9a-f]{64})\n/;

/** Why a checkpoint is of no use. */
export class CheckpointError extends Error {
  constructor(
    readonly kind: 'damaged' | 'foreign' | 'too old' | 'outdated' | 'too large',
    message: string,
  ) {
    super(message);
  }
}

/** A file, which is named after the digest of its content. */
export interface Piece {
  digest: string;
  bytes: number;
}

export interface Contents {
  generation: GenerationId;
  rows: number;
  fingerprint: Fingerprint;
  groups: { id: string; part: number; blob: Piece; live?: Piece }[];
}

export class Manifest {
  private readonly digest: string;

  private constructor(private readonly body: Buffer) {
    this.digest = createHash('sha256').update(body).digest('hex');
  }

  /** @param origin what `tidbit.origin` returns */
  static of(origin: string, contents: Contents): Manifest {
    return new Manifest(Buffer.from(`${origin}\n${JSON.stringify(contents)}\n`));
  }

  static decode(file: Buffer): Manifest {
    const [head, version, digest] = HEAD.exec(file.toString('latin1', 0, 100)) ?? [];
    if (!head) throw new CheckpointError('damaged', 'the manifest has no header');
    if (version !== String(VERSION)) {
      throw new CheckpointError('foreign', `it has format version ${version}, and this proxy reads ${VERSION}`);
    }
    const manifest = new Manifest(file.subarray(head.length));
    if (manifest.digest !== digest) throw new CheckpointError('damaged', 'the manifest does not match its checksum');
    return manifest;
  }

  /** The id of the row in `tidbit.generation` that vouches for exactly these bytes, and so for the pieces. */
  get id(): GenerationId {
    return this.digest.slice(0, 32);
  }

  get origin(): string {
    return this.body.toString('latin1', 0, this.body.indexOf('\n'));
  }

  /** Only for a manifest whose row has been found: nothing else says that a proxy wrote it. */
  contents(): Contents {
    return JSON.parse(this.body.toString('utf8', this.body.indexOf('\n'))) as Contents;
  }

  encode(): Buffer {
    return Buffer.concat([Buffer.from(`tidbit checkpoint ${VERSION} ${this.digest}\n`), this.body]);
  }
}
