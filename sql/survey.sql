-- What the agent reads from the catalog. None of it locks a user's table.
-- src/agent/table-shape.ts has the types of the results.

-- Why no generation of a table can be trusted just now, with the remedy, or NULL.
CREATE OR REPLACE FUNCTION tidbit.obstacle(relation regclass) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  members oid[] := tidbit.members(relation);
BEGIN
  RETURN coalesce(
    tidbit.unsuitable(relation),
    (SELECT 'row-level security is enabled' FROM pg_class WHERE oid = relation AND relrowsecurity),
    -- While this flag is set, a child can be added without a change to any row that the stamp covers.
    (SELECT format('the table once had inheritance children; run ANALYZE %s', relation)
     FROM pg_class WHERE oid = relation AND relkind = 'r' AND relhassubclass),
    (SELECT min(format('partition %s is being detached', inhrelid::regclass))
     FROM pg_inherits WHERE inhparent = ANY (members) AND inhdetachpending),
    'the proxy''s role cannot read the table; run ' || tidbit.missing_grant(relation),
    (SELECT min(CASE
       WHEN t.name IS NULL THEN format('the trigger on %s is missing; run REINDEX INDEX', c.oid::regclass)
       ELSE format('the trigger is %s; run ALTER TABLE %s ENABLE ALWAYS TRIGGER %I',
         CASE t.enabled WHEN 'D' THEN 'disabled' ELSE 'not set to fire always' END, c.oid::regclass, t.name)
     END)
     FROM pg_class c LEFT JOIN tidbit.triggers(relation) t ON t.member = c.oid
     WHERE c.oid = ANY (members) AND (c.relkind = 'r' OR c.oid = relation) AND t.enabled IS DISTINCT FROM 'A'));
END $$;

-- A TableShape, or NULL if the table has no index.
CREATE OR REPLACE FUNCTION tidbit.describe(target regclass) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET jit = off
AS $$
DECLARE
  members oid[] := tidbit.members(target);
BEGIN
  RETURN (
    WITH definition AS MATERIALIZED (
      SELECT id, name, paused, build, tidbit.current_keys(d) AS keys FROM tidbit.definition d WHERE relation = target
    )
    SELECT jsonb_build_object(
      'oid', c.oid::bigint,
      'schema', n.nspname,
      'name', c.relname,
      'sql', format('%I.%I', n.nspname, c.relname),
      'members', CASE c.relkind WHEN 'p' THEN members::bigint[] ELSE '{}' END,
      'obstacle', tidbit.obstacle(target),
      'definitions', ARRAY(SELECT to_jsonb(d) FROM definition d WHERE keys <> '{}' ORDER BY id),
      'columnNames', ARRAY(
        SELECT attname FROM pg_attribute WHERE attrelid = target AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
      -- The stamp covers the table's own flag, and no partition can drop a constraint that it inherits. From
      -- PostgreSQL 18 on, the flag is also set for a constraint that is NOT VALID.
      'notNullColumns', ARRAY(
        SELECT own.attname FROM pg_attribute own
        WHERE own.attrelid = target AND own.attnum > 0 AND own.attnotnull AND own.attgenerated <> 'v' AND NOT EXISTS (
          SELECT FROM pg_attribute a
          WHERE a.attrelid = ANY (members) AND a.attname = own.attname AND (NOT a.attnotnull OR EXISTS (
            SELECT FROM pg_constraint
            WHERE conrelid = a.attrelid AND contype = 'n' AND conkey = ARRAY[a.attnum] AND NOT convalidated)))
        ORDER BY own.attnum),
      'columns', (
        SELECT jsonb_object_agg(a.attnum, jsonb_build_object(
          'sql', quote_ident(a.attname),
          'base', CASE WHEN base.type <> a.atttypid THEN format_type(base.type, base.modifier) END,
          'virtual', a.attgenerated = 'v',
          'type', tidbit.type_facts(a.atttypid, a.atttypmod, a.attcollation),
          'collation', a.attcollation::bigint,
          'element', (SELECT typelem::bigint FROM pg_type WHERE oid = base.type)))
        FROM pg_attribute a, tidbit.base_type(a.atttypid, a.atttypmod) base
        WHERE a.attrelid = target AND a.attnum IN (SELECT unnest(k.numbers) FROM definition d, unnest(d.keys) k)),
      'parts', ARRAY(
        SELECT jsonb_build_object(
          'oid', leaf.oid::bigint,
          'sql', CASE WHEN NOT leaf.relrowsecurity AND tidbit.missing_grant(leaf.oid) IS NULL THEN
            format('%s.%I', leaf.relnamespace::regnamespace, leaf.relname) END,
          'version', format('%s/%s/%s', leaf.reltablespace, leaf.relfilenode, t.version))
        FROM pg_class leaf LEFT JOIN tidbit.triggers(target) t ON t.member = leaf.oid
        WHERE leaf.oid = ANY (members) AND leaf.relkind = 'r' ORDER BY leaf.oid))
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.oid = target AND EXISTS (SELECT FROM definition WHERE keys <> '{}'));
END $$;

-- A TableStatistics. Autovacuum never analyses a partitioned table, so its largest leaf stands in where it must.
CREATE OR REPLACE FUNCTION tidbit.statistics(target regclass) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET jit = off
AS $$
DECLARE
  members oid[] := tidbit.members(target);
  largest oid := (
    SELECT oid FROM pg_class WHERE oid = ANY (members) AND relkind = 'r' ORDER BY relpages DESC, oid LIMIT 1);
BEGIN
  RETURN (
    WITH size AS (
      SELECT coalesce(sum(relpages), 0) AS pages, coalesce(sum(greatest(reltuples, 0)::numeric), 0) AS rows
      FROM pg_class WHERE oid = ANY (members) AND relkind = 'r'
    ), analysed AS MATERIALIZED (
      SELECT DISTINCT ON (s.attname) s.attname, s.avg_width,
        greatest(1, round(CASE WHEN s.n_distinct < 0 THEN -s.n_distinct * size.rows ELSE s.n_distinct END)) AS values
      FROM size, pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace,
        LATERAL (SELECT * FROM pg_stats WHERE schemaname = n.nspname AND tablename = c.relname OFFSET 0) s
      WHERE c.oid IN (target, largest) AND s.n_distinct <> 0
      ORDER BY s.attname, c.oid = target DESC
    )
    SELECT jsonb_build_object(
      'pages', size.pages,
      'rows', size.rows,
      'columns', ARRAY(
        SELECT jsonb_build_object('name', attname, 'distinct', "values", 'width', avg_width)
        FROM analysed ORDER BY attname),
      'nativeIndexes', ARRAY(
        SELECT jsonb_build_object(
          'columns', keys.names,
          'unique', i.indisunique AND cardinality(keys.names) = i.indnkeyatts,
          'ordered', am.amname = 'btree',
          -- Without statistics, the planner too assumes 200 values.
          'rowsPerValue', CASE WHEN i.indisunique AND i.indnkeyatts = 1 THEN 1 ELSE
            greatest(1, round(size.rows / coalesce((SELECT "values" FROM analysed WHERE attname = keys.names[1]), 200)))
          END)
        FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid JOIN pg_am am ON am.oid = c.relam, LATERAL (
          SELECT array_agg(a.attname ORDER BY k.n) AS names
          FROM unnest(i.indkey) WITH ORDINALITY k (number, n)
            JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = k.number
          -- The subscripts of indkey start at 0, where an expression has the number 0.
          WHERE k.n <= least(i.indnkeyatts, array_position(i.indkey::smallint[], 0::smallint))
        ) keys
        WHERE i.indrelid = target AND i.indisvalid AND i.indpred IS NULL AND am.amname IN ('btree', 'hash')
          AND keys.names IS NOT NULL
        ORDER BY i.indexrelid))
    FROM size);
END $$;

-- Changes with any function or operator that is not built in.
CREATE OR REPLACE FUNCTION tidbit.names_version() RETURNS text
LANGUAGE sql STABLE
RETURN (
  SELECT coalesce(sum(hash_array_extended(ARRAY[xmin], oid::bigint)), 0)
  FROM (SELECT oid, xmin FROM pg_proc UNION ALL SELECT oid, xmin FROM pg_operator) routine WHERE oid >= 16384
);

-- A NameFacts (src/agent/catalog.ts). No indexed value is a row, so what takes one first cannot be chosen for it.
CREATE OR REPLACE FUNCTION tidbit.names() RETURNS jsonb
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
  WITH routine AS MATERIALIZED (
    SELECT proname AS name, oid < 16384 OR tidbit.is_trusted(tableoid, oid, proowner) AS trusted,
      provolatile = 'i' AND prokind = 'f' AND NOT proretset AS immutable, proargtypes[0] AS first, 0::oid AS second
    FROM pg_proc WHERE pronamespace <> 'tidbit'::regnamespace
    UNION ALL
    SELECT oprname, oid < 16384 OR tidbit.is_trusted(tableoid, oid, oprowner), false, oprleft, oprright FROM pg_operator
  )
  SELECT jsonb_build_object(
    'immutableFunctions', ARRAY(
      SELECT name FROM routine GROUP BY name HAVING bool_and(trusted AND immutable) ORDER BY 1),
    'shadowed', ARRAY(
      SELECT name FROM routine
      WHERE NOT trusted AND NOT EXISTS (SELECT FROM pg_type WHERE oid IN (first, second) AND typtype = 'c')
      INTERSECT
      SELECT name FROM routine WHERE trusted
      ORDER BY 1));
$$;

-- The versions of what gives keys their meaning. An enum may gain labels without harm, but nothing else may change.
CREATE OR REPLACE FUNCTION tidbit.meaning(watch tidbit.watch) RETURNS jsonb
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
  SELECT jsonb_build_object(
    'labels', ARRAY(SELECT format('%s/%s', oid, xmin) FROM pg_enum WHERE enumtypid = ANY (watch.types)),
    'code', (
      SELECT coalesce(sum(hash_array_extended(version[1:1], 0)), 0)::text
      FROM tidbit.watched_versions(('{}', '{}', watch.functions, watch.configurations))));
$$;
