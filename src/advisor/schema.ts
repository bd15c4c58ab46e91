/** What the advisor reads from the catalog. It needs no `tidbit` schema, and neither reads nor locks a user's table. */
import { findInstallation } from '../agent/install.js';
import { jsonLiteral, type Session } from '../agent/session.js';
import type { TypeFacts } from '../types/column-type.js';

/** From `pg_stats`. */
export interface ColumnStatistics {
  distinct: number;
  nullShare: number;
  /** The average, in bytes. */
  width: number;
  /** Between the order of the values and that of the rows, from -1 to 1. */
  correlation: number | null;
  /** The commonest values and the histogram's bounds, as text, for types of fixed size and for numerics. */
  values: string[];
  /** For an array or a tsvector: the share of rows that have each of the commonest terms. */
  termShares: number[] | null;
  /** For an array. */
  termsPerRow: number | null;
}

export interface SchemaColumn {
  name: string;
  /** Quoted where it must be. */
  sql: string;
  type: TypeFacts;
  statistics: ColumnStatistics | null;
  inForeignKey: boolean;
}

export interface SchemaTable {
  oid: number;
  schema: string;
  name: string;
  /** Qualified, and quoted where it must be. */
  sql: string;
  isPartition: boolean;
  rows: number;
  pages: number;
  columns: SchemaColumn[];
  /** Postgres's own, with their plain key columns. A `unique` one has no others, and no predicate. */
  indexes: { columns: string[]; unique: boolean }[];
}

/** The tables that Tidbit could index, of at least `minRows`, or `minNamedRows` if they have one of `names`. */
export async function readTables(
  session: Session,
  { minRows, minNamedRows, names }: { minRows: number; minNamedRows: number; names: string[] },
): Promise<SchemaTable[]> {
  const rows = await session.call<{ table: SchemaTable }>(`
    WITH RECURSIVE member (root, oid) AS (
      SELECT c.oid, c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
      WHERE c.relkind IN ('r', 'p') AND c.oid >= 16384 AND n.nspname <> 'tidbit' AND NOT c.relrowsecurity
      UNION ALL
      SELECT root, inhrelid FROM member JOIN pg_inherits ON inhparent = member.oid
    ), size AS MATERIALIZED (
      SELECT root, sum(c.relpages) AS pages, (array_agg(c.oid ORDER BY c.relpages DESC))[1] AS largest,
        sum(CASE WHEN c.reltuples > 0 THEN c.reltuples::bigint ELSE pg_stat_get_live_tuples(c.oid) END) AS rows
      FROM member JOIN pg_class c USING (oid) LEFT JOIN pg_am am ON am.oid = c.relam
      WHERE c.relkind <> 'p'
      GROUP BY root
      HAVING bool_and(c.relkind = 'r' AND c.relpersistence = 'p' AND (c.oid = root OR c.relispartition)
        AND am.amhandler = 'heap_tableam_handler'::regproc)
    )
    SELECT json_build_object(
      'oid', c.oid::bigint, 'schema', n.nspname, 'name', c.relname, 'sql', format('%I.%I', n.nspname, c.relname),
      'isPartition', c.relispartition, 'rows', size.rows, 'pages', size.pages,
      'columns', ARRAY(${COLUMNS}), 'indexes', ARRAY(${INDEXES})) AS table
    FROM size JOIN pg_class c ON c.oid = root JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE size.rows >= CASE
      WHEN ${jsonLiteral(names)}::jsonb ? c.relname THEN ${minNamedRows}
      WHEN NOT c.relispartition THEN ${minRows}
    END
    ORDER BY size.rows DESC, c.oid`);
  return rows.map(({ table }) => table);
}

/** Autovacuum never analyses a partitioned table, so its largest leaf stands in where it must. */
const STATISTICS = `
  SELECT json_build_object(
    'distinct', greatest(1, CASE WHEN s.n_distinct < 0 THEN -s.n_distinct * size.rows ELSE s.n_distinct END),
    'nullShare', s.null_frac, 'width', s.avg_width, 'correlation', s.correlation,
    'termShares', s.most_common_elem_freqs[1:cardinality(s.most_common_elems::text::text[])],
    'termsPerRow', s.elem_count_histogram[cardinality(s.elem_count_histogram)],
    'values', CASE WHEN t.oid < 16384 AND (t.typbyval OR t.typname = 'numeric')
      THEN s.most_common_vals::text::text[] || s.histogram_bounds::text::text[] || '{}'::text[] ELSE '{}' END)
  FROM pg_class source JOIN pg_namespace place ON place.oid = source.relnamespace, LATERAL (
    SELECT * FROM pg_stats WHERE schemaname = place.nspname AND tablename = source.relname AND attname = a.attname OFFSET 0
  ) s
  WHERE source.oid IN (c.oid, size.largest) ORDER BY source.oid = c.oid DESC LIMIT 1`;

/** As in `tidbit.type_facts`, a domain counts as its base type, and a user's type never has a supported one's name. */
const COLUMNS = `
  SELECT json_build_object(
    'name', a.attname, 'sql', quote_ident(a.attname),
    'type', json_build_object(
      'oid', t.oid::bigint, 'sql', format('%s.%I', t.typnamespace::regnamespace, t.typname), 'modifier', base.modifier,
      'name', CASE
        WHEN t.typtype = 'e' THEN 'anyenum'
        WHEN t.oid < 16384 OR EXISTS (SELECT FROM pg_depend WHERE classid = t.tableoid AND objid = t.oid AND deptype = 'e')
          THEN t.typname
        ELSE ''
      END),
    'statistics', (${STATISTICS}),
    'inForeignKey', EXISTS (SELECT FROM pg_constraint WHERE conrelid = c.oid AND contype = 'f' AND a.attnum = ANY (conkey)))
  FROM pg_attribute a, LATERAL (
    WITH RECURSIVE chain (type, modifier) AS (
      SELECT a.atttypid, a.atttypmod
      UNION ALL
      SELECT typbasetype, typtypmod FROM chain JOIN pg_type ON oid = type AND typtype = 'd'
    )
    SELECT * FROM chain
  ) base JOIN pg_type t ON t.oid = base.type AND t.typtype <> 'd'
  WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped AND a.attgenerated <> 'v'
  ORDER BY a.attnum`;

const INDEXES = `
  SELECT json_build_object(
    'unique', i.indisunique AND i.indexprs IS NULL AND i.indpred IS NULL,
    'columns', ARRAY(
      SELECT attname FROM pg_attribute
      WHERE attrelid = c.oid AND attnum = ANY ((i.indkey::smallint[])[0:i.indnkeyatts - 1])))
  FROM pg_index i WHERE i.indrelid = c.oid AND i.indisvalid`;

/** The plain columns of each table's Tidbit indexes, whichever proxy holds them. */
export async function readIndexedColumns(session: Session): Promise<Map<number, Set<string>>> {
  const found = await findInstallation(session);
  if (!found?.trusted || !found.usable) return new Map();
  const rows = await session.call<{ oid: number; columns: string[] }>(`
    SELECT d.relation::oid AS oid, coalesce(json_agg(k.columns[1]) FILTER (WHERE k.expression IS NULL), '[]') AS columns
    FROM tidbit.definition d, unnest(tidbit.current_keys(d)) k GROUP BY 1`);
  return new Map(rows.map(({ oid, columns }) => [oid, new Set(columns)]));
}

/**
 * Which of `authors`' statements a role may learn from: as in `pg_stat_activity`, those of the roles whose rights it
 * has, or all with `pg_read_all_stats`. The proxy's own role sees all too.
 */
export async function visibleAuthors(session: Session, viewer: string, authors: string[]): Promise<Set<string>> {
  const rows = await session.call<{ name: string }>(`
    SELECT author.rolname AS name FROM pg_roles author, pg_roles viewer
    WHERE ${jsonLiteral(authors)}::jsonb ? author.rolname AND ${jsonLiteral([viewer])}::jsonb ? viewer.rolname
      AND (pg_has_role(viewer.oid, author.oid, 'USAGE') OR pg_has_role(viewer.oid, 'pg_read_all_stats', 'USAGE')
        OR pg_has_role(viewer.oid, current_user, 'USAGE'))`);
  return new Set(rows.map(({ name }) => name));
}
