/** The entry point of the agent's thread, which alone writes to index memory. */
import { parentPort, workerData } from 'node:worker_threads';
import pg from 'pg';
import { Store } from '../engine/store.js';
import { yieldToMainThread } from '../thread-priority.js';
import { SqlError } from '../wire/sql-error.js';
import { DatabaseAgent } from './database-agent.js';
import type { Command, Failure, ProxyId, Report, Request, ThreadOptions } from './messages.js';
import { describeError, formatBytes } from './setback.js';

/** Enough for queries to come first, and not so much that refreshes starve under load. */
const NICENESS = 5;
const HIGH_WATER = 0.8;
/** The warning is given again only after memory has fallen below this share. */
const LOW_WATER = 0.7;

const port = parentPort!;
const { lanes, maxBytes, refreshMs, arenas } = workerData as ThreadOptions;
const agents = new Map<ProxyId, DatabaseAgent>();
const store = new Store({
  lanes,
  maxBytes,
  inherited: arenas,
  onArena: (memory) => port.postMessage({ kind: 'arena', memory }),
});
let reportedBytes = 0;
let warned = false;

yieldToMainThread(NICENESS);

port.on('message', (command: Command) => {
  if (command.kind === 'nudge') {
    void agents.get(command.proxy)?.look();
  } else if (command.kind === 'release') {
    agents.get(command.proxy)?.release(command.id);
    reportUsage();
  } else {
    const { request } = command;
    serve(command).then(
      (result) => report({ kind: 'done', request, result }),
      (error) => report({ kind: 'done', request, failure: failureOf(error) }),
    );
  }
});
setInterval(reportUsage, 1000);

async function serve(request: Request): Promise<unknown> {
  switch (request.kind) {
    case 'open': {
      const agent = new DatabaseAgent(request.proxy, request.options, store, refreshMs, report);
      agents.set(request.proxy, agent);
      return agent.look();
    }
    case 'install':
      return agents.get(request.proxy)!.install();
    case 'settle':
      return agents.get(request.proxy)!.settle(request.tables);
    case 'disable':
      return agents.get(request.proxy)!.disable(request.table, request.detail);
    case 'checkpoint':
      return agents.get(request.proxy)!.checkpoint(true);
    case 'last checkpoints':
      return Promise.all([...agents.values()].map((agent) => agent.lastCheckpoint()));
    case 'close':
      return Promise.all([...agents.values()].map((agent) => agent.close()));
  }
}

function report(message: Report): void {
  reportUsage();
  port.postMessage(message);
}

function reportUsage(): void {
  const bytes = store.usedBytes;
  if (bytes === reportedBytes) return;
  reportedBytes = bytes;
  report({ kind: 'usage', bytes });
  const wasWarned = warned;
  warned = bytes >= maxBytes * (warned ? LOW_WATER : HIGH_WATER);
  if (warned && !wasWarned) {
    const fields = { used: formatBytes(bytes), limit: formatBytes(maxBytes) };
    report({ kind: 'log', level: 'warn', fields, message: 'index memory is nearly full' });
  }
}

function failureOf(error: unknown): Failure {
  if (error instanceof SqlError) return { code: error.code, message: error.message, ...error.extra };
  if (!(error instanceof pg.DatabaseError)) return { code: '08006', message: describeError(error) };
  return { code: error.code ?? 'XX000', message: error.message, detail: error.detail, hint: error.hint };
}
