/** What the dashboard and the metrics read of a running proxy. */
import type { Advisor } from '../advisor/advisor.js';
import type { Agent } from '../agent/agent.js';
import type { IndexStatus } from '../agent/catalog.js';
import type { Router } from '../router/router.js';
import { ALARM, type SpotChecker } from '../verify/spot-checker.js';
import type { Verifier } from '../verify/verifier.js';
import type { DatabaseMonitor } from './database-monitor.js';

export interface DatabaseView {
  agent: Agent;
  router: Router;
  monitor: DatabaseMonitor;
  advisor: Advisor;
  verifier: Verifier;
  spotChecker: SpotChecker;
}

export interface ProxyView {
  /** By the name that clients use. One that has not been reached yet is not `opened`. */
  databases: ReadonlyMap<string, { opened?: DatabaseView }>;
  maxBytes: number;
  maxConnections: number;
  usedBytes(): number;
  /** Clients that no agent serves: those of other databases, and of replication. */
  otherConnections(): number;
  isDraining(): boolean;
}

export interface Health {
  status: 'ok' | 'degraded' | 'unavailable' | 'draining';
  problems: string[];
}

/** A proxy that is `degraded` still gives every answer, some of them no faster than Postgres does. */
export function healthOf(proxy: ProxyView): Health {
  const databases = [...proxy.databases];
  const problems = databases.flatMap(([database, { opened }]) => {
    if (!opened) return [`database "${database}" has not been reached yet`];
    return opened.agent.indexes
      .filter(({ state, detail }) => state === 'failed' || (state === 'stale' && detail !== 'paused'))
      .map(
        ({ name, state, detail }) =>
          `index "${name}" of database "${database}" ${state === 'stale' ? 'is stale' : detail === ALARM ? 'gave a wrong answer, and is disabled' : 'has failed'}`,
      );
  });
  if (proxy.isDraining()) return { status: 'draining', problems };
  if (databases.every(([, { opened }]) => !opened)) return { status: 'unavailable', problems };
  return { status: problems.length > 0 ? 'degraded' : 'ok', problems };
}

export function indexesOf({ agent }: DatabaseView): (IndexStatus & { lagSeconds: number })[] {
  return agent.indexes.map((index) => ({
    ...index,
    lagSeconds: index.state === 'ready' ? agent.lagMs(index.tableOid) / 1000 : 0,
  }));
}
