import { Counter, Gauge, Registry, type Metric } from 'prom-client';
import type { IndexState } from '../agent/catalog.js';
import type { EventLoopDelay } from './event-loop-delay.js';
import { BOUNDS } from './latency-histogram.js';
import { indexesOf, type DatabaseView, type ProxyView } from './proxy-view.js';

const STATES: IndexState[] = ['building', 'ready', 'stale', 'failed'];
const INDEX_LABELS = ['database', 'schema', 'table', 'index'];
/** Each bucket is a series for Prometheus to store, so it gets only 1, 2.5 and 5 of each decade, from 100 µs. */
const EXPORTED_BOUNDS = BOUNDS.filter((bound) => bound >= 0.1 && /^(1|2\.5|5)e/.test(bound.toExponential()));

type Labels = Record<string, string>;
type Series = [labels: Labels, value: number];
type Index = ReturnType<typeof indexesOf>[number];

/** Every value is read when Prometheus asks, so that statements pay nothing for labels. */
export function createMetrics(proxy: ProxyView, loop: EventLoopDelay, version: string): Registry {
  const registry = new Registry();
  const define = (
    Kind: typeof Gauge | typeof Counter,
    name: string,
    help: string,
    labelNames: string[],
    read: () => Series[],
  ): void => {
    const metric = new Kind({
      name,
      help,
      labelNames,
      registers: [registry],
      collect() {
        metric.reset();
        for (const [labels, value] of read()) metric.inc(labels, value);
      },
    });
  };
  const single = (name: string, help: string, read: () => number): void =>
    define(Gauge, name, help, [], () => [[{}, read()]]);
  const perDatabase = <T>(read: (view: DatabaseView, database: string) => T[]): T[] =>
    [...proxy.databases].flatMap(([database, { opened }]) => (opened ? read(opened, database) : []));
  const perIndex = (read: (index: Index, labels: Labels) => Series[]): Series[] =>
    perDatabase((view, database) =>
      indexesOf(view).flatMap((index) =>
        read(index, { database, schema: index.schema, table: index.table, index: index.name }),
      ),
    );
  const indexGauge = (name: string, help: string, read: (index: Index) => number): void =>
    define(Gauge, name, help, INDEX_LABELS, () => perIndex((index, labels) => [[labels, read(index)]]));

  define(
    Counter,
    'tidbit_statements_total',
    'Statements by their route, and by why they passed.',
    ['database', 'route', 'reason'],
    () =>
      perDatabase(({ router }, database) =>
        router.activity.counters.map(({ route, reason = '', count }): Series => [{ database, route, reason }, count]),
      ),
  );
  registry.registerMetric(durations(() => perDatabase((view, database) => [{ view, database }])));

  define(Gauge, 'tidbit_index_state', '1 for the state that the index is in.', [...INDEX_LABELS, 'state'], () =>
    perIndex((index, labels) => STATES.map((state) => [{ ...labels, state }, Number(index.state === state)])),
  );
  indexGauge('tidbit_index_rows', 'Rows indexed, or loaded so far.', ({ rows }) => rows);
  indexGauge('tidbit_index_bytes', 'Memory, which the indexes of one table share.', ({ bytes }) => bytes);
  indexGauge('tidbit_index_pending_writes', 'Writes that the index has not taken in.', ({ pending }) => pending);
  indexGauge('tidbit_index_lag_seconds', 'Time since the index was last known to lack no write.', (i) => i.lagSeconds);
  indexGauge(
    'tidbit_index_build_ratio',
    'How much is built, from 0 to 1.',
    (i) => i.progress ?? Number(i.state === 'ready'),
  );

  define(Counter, 'tidbit_samples_total', 'Sampled statements by their outcome.', ['database', 'outcome'], () =>
    perDatabase(({ spotChecker }, database) =>
      Object.entries(spotChecker.counts).map(([outcome, count]): Series => [{ database, outcome }, count]),
    ),
  );

  single('tidbit_memory_used_bytes', 'Index memory in use.', () => proxy.usedBytes());
  single('tidbit_memory_limit_bytes', 'The setting max-memory.', () => proxy.maxBytes);
  define(Gauge, 'tidbit_database_reached', '1 once the database has been reached.', ['database'], () =>
    [...proxy.databases].map(([database, { opened }]) => [{ database }, Number(opened !== undefined)]),
  );
  define(
    Gauge,
    'tidbit_connections',
    'Clients; without a database, those that only pass through.',
    ['database'],
    () => [
      ...perDatabase(({ router }, database): Series[] => [[{ database }, router.connections]]),
      [{ database: '' }, proxy.otherConnections()],
    ],
  );
  single('tidbit_connections_limit', 'The setting max-connections.', () => proxy.maxConnections);
  define(Gauge, 'tidbit_event_loop_delay_seconds', 'How late the main thread has been of late.', ['statistic'], () =>
    Object.entries(loop.recent).map(([statistic, milliseconds]) => [{ statistic }, milliseconds / 1000]),
  );
  define(Gauge, 'tidbit_build_info', 'The version of Tidbit.', ['version'], () => [[{ version }, 1]]);

  single('process_resident_memory_bytes', 'Resident memory of the process.', () => process.memoryUsage.rss());
  single('process_start_time_seconds', 'When the process started.', () => performance.timeOrigin / 1000);
  define(Counter, 'process_cpu_seconds_total', 'Processor time of all threads.', [], () => {
    const { user, system } = process.cpuUsage();
    return [[{}, (user + system) / 1e6]];
  });
  return registry;
}

/** prom-client's own histogram can only be filled one observation at a time, but its registry takes any `get`. */
function durations(read: () => { database: string; view: DatabaseView }[]): Metric {
  const name = 'tidbit_statement_duration_seconds';
  const description = { name, type: 'histogram', help: 'Time of statements by their route.' };
  const values = (): object[] =>
    read().flatMap(({ database, view }) =>
      Object.entries(view.monitor.latencies).flatMap(([route, histogram]) => [
        ...[...EXPORTED_BOUNDS, Infinity].map((bound) => ({
          metricName: `${name}_bucket`,
          labels: { database, route, le: bound === Infinity ? '+Inf' : bound / 1000 },
          value: histogram.countUpTo(bound),
        })),
        { metricName: `${name}_sum`, labels: { database, route }, value: histogram.sum / 1000 },
        { metricName: `${name}_count`, labels: { database, route }, value: histogram.count },
      ]),
    );
  return { ...description, get: () => ({ ...description, values: values() }) } as unknown as Metric;
}
