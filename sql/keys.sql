-- The types and expressions that can be indexed.

-- Whether an object is built in, or came with an extension. Whoever owns an extension can add objects of their own to
-- it, hence the test of the owner.
CREATE OR REPLACE FUNCTION tidbit.is_trusted(catalog regclass, object oid, owner oid) RETURNS boolean
LANGUAGE sql STABLE
RETURN object < 16384 OR (
  EXISTS (SELECT FROM pg_depend WHERE classid = catalog AND objid = object AND deptype = 'e')
  AND (SELECT rolsuper FROM pg_roles WHERE oid = owner)
);

-- Whether reading a constant of this type runs nothing that a user wrote, such as a domain's check.
CREATE OR REPLACE FUNCTION tidbit.is_plain_type(type oid) RETURNS boolean
LANGUAGE sql STABLE
RETURN (
  SELECT e.typtype = 'e' OR tidbit.is_trusted('pg_type', e.oid, e.typowner)
  FROM pg_type t JOIN pg_type e ON e.oid = CASE WHEN t.typelem <> 0 THEN t.typelem ELSE t.oid END
  WHERE t.oid = type
);

CREATE OR REPLACE FUNCTION tidbit.base_type(INOUT type oid, INOUT modifier integer)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  domain record;
BEGIN
  LOOP
    SELECT typbasetype, typtypmod INTO domain FROM pg_type WHERE oid = type AND typtype = 'd';
    EXIT WHEN NOT FOUND;
    type := domain.typbasetype;
    modifier := domain.typtypmod;
  END LOOP;
END $$;

-- A TypeFacts (src/types/column-type.ts). Rows go through jsonb where their columns differ between versions.
CREATE OR REPLACE FUNCTION tidbit.type_facts(declared oid, declared_modifier integer, collation_id oid) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  RETURN (
    SELECT jsonb_strip_nulls(jsonb_build_object(
      'oid', t.oid::bigint,
      'name', CASE
        WHEN t.typtype = 'e' THEN 'anyenum'
        WHEN t.oid < 16384 OR tidbit.is_plain_type(t.oid) THEN t.typname
        ELSE format('%s.%I', t.typnamespace::regnamespace, t.typname)
      END,
      'sql', format('%s.%I', t.typnamespace::regnamespace, t.typname),
      'modifier', base.modifier,
      'collation', (
        SELECT jsonb_build_object(
          'sql', format('%s.%I', c.collnamespace::regnamespace, c.collname),
          'deterministic', c.collisdeterministic,
          'bytewise', getdatabaseencoding() IN ('UTF8', 'LATIN1', 'SQL_ASCII') AND CASE c.collprovider
            WHEN 'b' THEN true
            WHEN 'c' THEN c.collcollate IN ('C', 'POSIX')
            WHEN 'd' THEN CASE coalesce(to_jsonb(d) ->> 'datlocprovider', 'c')
              WHEN 'b' THEN true
              WHEN 'c' THEN d.datcollate IN ('C', 'POSIX')
              ELSE false
            END
            ELSE false
          END)
        FROM pg_collation c, pg_database d WHERE c.oid = collation_id AND d.datname = current_database())))
    FROM tidbit.base_type(declared, declared_modifier) base JOIN pg_type t ON t.oid = base.type);
END $$;

CREATE OR REPLACE FUNCTION tidbit.use_path(path name[]) RETURNS text
LANGUAGE sql
RETURN set_config('search_path', array_to_string(ARRAY(SELECT quote_ident(unnest(path))), ', '), true);

CREATE OR REPLACE FUNCTION tidbit.refuse_object(description text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  RAISE feature_not_supported USING
    MESSAGE = format('cannot use %s in a tidbit index expression', description),
    DETAIL = 'Only built-in objects and those of extensions are allowed, since the proxy''s role evaluates it.';
END $$;

CREATE OR REPLACE FUNCTION tidbit.check_inputs(relation regclass, columns name[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  PERFORM tidbit.refuse_object(CASE
    WHEN attgenerated = 'v' THEN format('virtual generated column "%s"', attname)
    ELSE format('column "%s" of type %s', attname, atttypid::regtype)
  END)
  FROM pg_attribute
  WHERE attrelid = relation AND attname = ANY (columns)
    AND (attgenerated = 'v' OR NOT tidbit.is_plain_type((tidbit.base_type(atttypid, -1)).type));
END $$;

-- Merely parsing an expression can run code, by reading a constant as a user's type. So the agent first has its names
-- checked here, each as {schema, name}. A call can also be a cast, to the type of that name.
CREATE OR REPLACE FUNCTION tidbit.check_names(names jsonb) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  PERFORM tidbit.refuse_object(description)
  FROM jsonb_to_recordset(names) AS used (schema name, name name) JOIN pg_namespace n ON n.nspname = used.schema,
  LATERAL (
    SELECT pg_describe_object(tableoid, oid, 0) FROM pg_proc
    WHERE proname = used.name AND pronamespace = n.oid AND NOT tidbit.is_trusted(tableoid, oid, proowner)
    UNION ALL
    SELECT pg_describe_object(tableoid, oid, 0) FROM pg_operator
    WHERE oprname = used.name AND oprnamespace = n.oid AND NOT tidbit.is_trusted(tableoid, oid, oprowner)
    UNION ALL
    SELECT pg_describe_object(tableoid, oid, 0) FROM pg_type
    WHERE typname = used.name AND typnamespace = n.oid AND NOT tidbit.is_plain_type(oid)
  ) untrusted (description);
END $$;

-- Creates an empty table with some of a relation's columns under other names, and with base types for domains.
CREATE OR REPLACE FUNCTION tidbit.copy_columns(relation regclass, columns name[], aliases name[], target text)
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  EXECUTE format('CREATE TABLE %s AS SELECT %s FROM %s WITH NO DATA', target, (
    SELECT string_agg(format('%I%s AS %I', a.attname, base_cast, c.alias), ', ' ORDER BY n)
    FROM unnest(columns, aliases) WITH ORDINALITY c (name, alias, n)
      JOIN pg_attribute a ON a.attrelid = relation AND a.attname = c.name,
      tidbit.base_type(a.atttypid, a.atttypmod) base,
      LATERAL (
        SELECT CASE WHEN base.type <> a.atttypid THEN '::' || format_type(base.type, base.modifier) END AS base_cast
      ) x
  ), relation);
END $$;

-- Has Postgres resolve an expression over "columns", which it calls by their "aliases", and refuses it unless it is
-- immutable and uses only trusted objects. The scratch objects go in the schema "place" and are rolled back.
CREATE OR REPLACE FUNCTION tidbit.resolve_expression(
  relation regclass, expression text, columns name[], aliases name[], place regnamespace, path name[]
) RETURNS jsonb LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  scratch text := format('%s.tidbit_%s', place, replace(gen_random_uuid()::text, '-', ''));
  create_view text := format(E'CREATE VIEW %s_view AS SELECT (%s\n) FROM %1$s', scratch, expression);
  -- Every type can be tested for NULL, whereas not every type has an operator class.
  create_index text := format(E'CREATE INDEX ON %s (((%s\n) IS NULL))', scratch, expression);
  rule oid;
  tree pg_node_tree;
  result jsonb;
BEGIN
  PERFORM tidbit.copy_columns(relation, columns, aliases, scratch);
  PERFORM tidbit.copy_columns(relation, columns, columns, scratch || '_named');

  -- A view evaluates nothing, and records all that it uses except what is built in.
  PERFORM tidbit.use_path(path);
  EXECUTE create_view;
  SET LOCAL search_path = pg_catalog, pg_temp;
  SELECT oid INTO rule FROM pg_rewrite WHERE ev_class = (scratch || '_view')::regclass;

  WITH used AS MATERIALIZED (
    SELECT DISTINCT refclassid::regclass AS catalog, refobjid AS object, refobjsubid AS number FROM pg_depend
    WHERE classid = 'pg_rewrite'::regclass AND objid = rule AND refobjid <> (scratch || '_view')::regclass
  ), functions AS (
    SELECT object FROM used WHERE catalog = 'pg_proc'::regclass
    UNION
    SELECT oprcode FROM used JOIN pg_operator o ON (o.tableoid, o.oid) = (catalog, object)
  )
  SELECT jsonb_build_object(
    'label', CASE a.attname WHEN '?column?' THEN 'expr' ELSE a.attname END,
    'type', tidbit.type_facts(a.atttypid, a.atttypmod, a.attcollation),
    'columns', ARRAY(SELECT columns[number] FROM used WHERE object = scratch::regclass AND number > 0 ORDER BY number),
    'functions', ARRAY(SELECT object::bigint FROM functions ORDER BY 1),
    'types', ARRAY(SELECT object::bigint FROM used WHERE catalog = 'pg_type'::regclass ORDER BY 1),
    'configurations', ARRAY(SELECT object::bigint FROM used WHERE catalog = 'pg_ts_config'::regclass ORDER BY 1),
    'untrusted', (
      SELECT min(pg_describe_object(catalog, object, 0)) FROM used
      WHERE CASE catalog
        WHEN 'pg_proc'::regclass THEN
          (SELECT tidbit.is_trusted(catalog, oid, proowner) FROM pg_proc WHERE oid = object)
        WHEN 'pg_operator'::regclass THEN
          (SELECT tidbit.is_trusted(catalog, oid, oprowner) FROM pg_operator WHERE oid = object)
        WHEN 'pg_type'::regclass THEN tidbit.is_plain_type(object)
        WHEN 'pg_class'::regclass THEN object = scratch::regclass
        ELSE catalog IN ('pg_collation'::regclass, 'pg_ts_config'::regclass, 'pg_ts_dict'::regclass)
      END IS NOT TRUE))
  INTO result FROM pg_attribute a WHERE a.attrelid = (scratch || '_view')::regclass AND a.attnum = 1;
  IF result ->> 'untrusted' IS NOT NULL THEN PERFORM tidbit.refuse_object(result ->> 'untrusted'); END IF;

  -- An index applies Postgres's own rules: immutable, and no aggregate, subquery or set.
  PERFORM tidbit.use_path(path);
  EXECUTE create_index;
  SET LOCAL search_path = pg_catalog, pg_temp;
  SET LOCAL standard_conforming_strings = on;
  SET LOCAL datestyle = 'ISO';
  SET LOCAL intervalstyle = 'postgres';
  SET LOCAL timezone = 'UTC';
  SET LOCAL extra_float_digits = 3;
  SET LOCAL quote_all_identifiers = off;
  SELECT indexprs INTO tree FROM pg_index WHERE indrelid = scratch::regclass;
  result := result || jsonb_build_object(
    'printed', substring(pg_get_expr(tree, (scratch || '_named')::regclass) FROM '^[(](.*) IS NULL[)]$'),
    'constantTypes', ARRAY(SELECT DISTINCT (regexp_matches(tree, ':consttype ([0-9]+)', 'g'))[1]::bigint));
  RAISE SQLSTATE 'TB000';
EXCEPTION WHEN SQLSTATE 'TB000' THEN
  RETURN result;
END $$;
