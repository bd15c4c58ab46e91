-- What the proxy runs in place of CREATE INDEX ... USING tidbit and its kin. They run as the client, in the client's
-- transaction. "path" is the client's search path, since each function pins its own.

-- Commands on one table take turns. This lock keeps no reader or writer waiting, even while it is being waited for.
CREATE OR REPLACE FUNCTION tidbit.lock_for_command(relation regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  EXECUTE format('LOCK TABLE %s IN SHARE UPDATE EXCLUSIVE MODE', relation);
END $$;

-- Whether a name is free. Nobody else can take it for a tidbit index until this transaction ends.
CREATE OR REPLACE FUNCTION tidbit.claim_name(place name, wanted name) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  PERFORM pg_advisory_xact_lock(hashtextextended(format('tidbit %I.%I', place, wanted), 0));
  RETURN NOT EXISTS (SELECT FROM tidbit.indexes WHERE schema = place AND name = wanted)
    AND NOT EXISTS (
      SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE nspname = place AND relname = wanted);
END $$;

-- As many whole characters as fit in so many bytes.
CREATE OR REPLACE FUNCTION tidbit.clip(label text, bytes integer) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN left(label, (SELECT max(n) FROM generate_series(0, bytes) n WHERE octet_length(left(label, n)) <= bytes));

-- The name that Postgres would choose: table_columns_idx, with the longer part cut to fit, and numbered if taken.
CREATE OR REPLACE FUNCTION tidbit.choose_name(place name, table_name text, labels text[]) RETURNS name
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  middle text := (
    SELECT string_agg(label || coalesce(nullif(repeats, 0)::text, ''), '_' ORDER BY n)
    FROM (SELECT *, count(*) OVER (PARTITION BY label ORDER BY n) - 1 FROM unnest(labels) WITH ORDINALITY l (label, n))
      numbered (label, n, repeats));
  suffix text := 'idx';
  attempt integer := 0;
  room integer;
  middle_room integer;
  chosen name;
BEGIN
  LOOP
    room := current_setting('max_identifier_length')::integer - length('__' || suffix);
    middle_room := least(octet_length(middle), greatest(room / 2, room - octet_length(table_name)));
    chosen := concat_ws('_', tidbit.clip(table_name, room - middle_room), tidbit.clip(middle, middle_room), suffix);
    IF tidbit.claim_name(place, chosen) THEN RETURN chosen; END IF;
    attempt := attempt + 1;
    suffix := 'idx' || attempt;
  END LOOP;
END $$;

-- Why a table's rows cannot be tracked by their ctids, or NULL if they can.
CREATE OR REPLACE FUNCTION tidbit.unsuitable(relation oid) RETURNS text
LANGUAGE sql STABLE
RETURN (
  SELECT min(format('"%s" %s', c.relname, problem.text))
  FROM pg_class c, LATERAL (
    SELECT CASE
      WHEN c.relkind = 'v' THEN 'is a view'
      WHEN c.relkind = 'm' THEN 'is a materialized view'
      WHEN c.relkind = 'f' THEN 'is a foreign table'
      WHEN c.relkind NOT IN ('r', 'p') THEN 'is not a table'
      WHEN c.oid < 16384 OR c.relnamespace = 'tidbit'::regnamespace THEN 'is a system table'
      WHEN c.relpersistence = 't' THEN 'is a temporary table'
      WHEN c.relkind = 'p' THEN NULL
      WHEN c.relpersistence = 'u' THEN 'is an unlogged table'
      WHEN (SELECT amhandler FROM pg_am WHERE oid = c.relam) <> 'heap_tableam_handler'::regproc THEN
        'is not a heap table'
      WHEN EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid) THEN 'has inheritance children'
    END
  ) problem (text)
  WHERE c.oid = ANY (tidbit.members(relation)) AND problem.text IS NOT NULL
);

-- The statement that would let the proxy's role read a table, or NULL if it can.
CREATE OR REPLACE FUNCTION tidbit.missing_grant(relation oid) RETURNS text
LANGUAGE sql STABLE
RETURN (
  SELECT CASE
    WHEN NOT has_schema_privilege(n.nspowner, c.relnamespace, 'USAGE') THEN
      format('GRANT USAGE ON SCHEMA %s TO %s', c.relnamespace::regnamespace, n.nspowner::regrole)
    WHEN NOT has_table_privilege(n.nspowner, c.oid, 'SELECT') THEN
      format('GRANT SELECT ON %s.%I TO %s', c.relnamespace::regnamespace, c.relname, n.nspowner::regrole)
  END
  FROM pg_class c, pg_namespace n WHERE c.oid = relation AND n.nspname = 'tidbit'
);

-- Checks one column or expression of a new index. "label" is its part of a chosen name.
CREATE OR REPLACE FUNCTION tidbit.make_key(
  relation regclass, written text, is_expression boolean, supported_types text[], path name[],
  OUT key tidbit.key, OUT label text
) LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  a pg_attribute;
  columns name[];
  resolved jsonb;
  facts jsonb;
BEGIN
  IF is_expression THEN
    columns := ARRAY(
      SELECT attname FROM pg_attribute WHERE attrelid = relation AND attnum > 0 AND NOT attisdropped ORDER BY attnum);
    resolved := tidbit.resolve_expression(
      relation, written, columns, columns, (SELECT relnamespace FROM pg_class WHERE oid = relation), path);
    columns := ARRAY(SELECT jsonb_array_elements_text(resolved -> 'columns'));
    IF columns = '{}' THEN
      RAISE feature_not_supported USING MESSAGE = 'a tidbit index expression must use a column';
    ELSIF resolved ->> 'printed' = quote_ident(columns[1]) THEN
      SELECT (k.key).* INTO key FROM tidbit.make_key(relation, columns[1], false, supported_types, path) k;
      label := columns[1];
      RETURN;
    END IF;
    PERFORM tidbit.check_inputs(relation, columns);
    key := (
      ARRAY(SELECT attnum FROM pg_attribute WHERE attrelid = relation AND attname = ANY (columns) ORDER BY attnum),
      columns, columns, written, resolved ->> 'printed');
    label := resolved ->> 'label';
    facts := resolved -> 'type';
  ELSE
    SELECT * INTO a FROM pg_attribute WHERE attrelid = relation AND attname = written::name AND NOT attisdropped;
    IF NOT FOUND THEN
      RAISE undefined_column USING MESSAGE = format('column "%s" does not exist', written);
    ELSIF a.attnum < 0 THEN
      RAISE feature_not_supported USING MESSAGE = 'index creation on system columns is not supported';
    ELSIF a.attgenerated = 'v' THEN
      RAISE feature_not_supported USING MESSAGE = 'indexes on virtual generated columns are not supported';
    END IF;
    key := (ARRAY[a.attnum], ARRAY[a.attname], NULL::name[], NULL::text, NULL::text);
    label := a.attname;
    facts := tidbit.type_facts(a.atttypid, a.atttypmod, a.attcollation);
  END IF;

  IF (facts ->> 'name' = ANY (supported_types)) IS NOT TRUE THEN
    RAISE feature_not_supported USING
      MESSAGE = format('%s "%s" has type %s, which tidbit cannot index',
        CASE WHEN is_expression THEN 'expression' ELSE 'column' END, written, (facts ->> 'oid')::oid::regtype),
      DETAIL = format('The supported types are %s.', array_to_string(supported_types, ', '));
  END IF;
END $$;

CREATE OR REPLACE FUNCTION tidbit.create_index(
  name text, relation regclass, keys text[], is_expression boolean[], if_not_exists boolean, supported_types text[],
  path name[] DEFAULT current_schemas(true)
) RETURNS SETOF tidbit.index_name LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  c pg_class;
  place name;
  chosen name := name;
  made tidbit.key[];
  labels text[];
BEGIN
  SELECT * INTO c FROM pg_class WHERE oid = relation;
  IF NOT FOUND THEN RAISE undefined_table USING MESSAGE = 'relation does not exist'; END IF;
  PERFORM tidbit.require_owner(current_user, relation, 'table ' || c.relname);
  IF c.relkind IN ('r', 'p') THEN PERFORM tidbit.lock_for_command(relation); END IF;

  SELECT nspname INTO place FROM pg_namespace WHERE oid = c.relnamespace;
  IF tidbit.unsuitable(relation) IS NOT NULL THEN
    RAISE USING
      ERRCODE = CASE WHEN c.relkind IN ('r', 'p', 'm') THEN 'feature_not_supported' ELSE 'wrong_object_type' END,
      MESSAGE = format('cannot create a tidbit index on "%s": %s', c.relname, tidbit.unsuitable(relation));
  ELSIF NOT has_schema_privilege(c.relnamespace, 'CREATE') THEN
    RAISE insufficient_privilege USING MESSAGE = format('permission denied for schema %s', place);
  ELSIF tidbit.missing_grant(relation) IS NOT NULL THEN
    RAISE insufficient_privilege USING
      MESSAGE = format('the role of the tidbit proxy cannot read table %s', c.relname),
      HINT = format('Run: %s.', tidbit.missing_grant(relation));
  ELSIF (cardinality(keys) > 0 AND cardinality(keys) = cardinality(is_expression)) IS NOT TRUE THEN
    RAISE invalid_object_definition USING MESSAGE = 'must specify at least one column';
  END IF;

  SELECT array_agg(m.key ORDER BY k.n), array_agg(m.label ORDER BY k.n) INTO made, labels
  FROM unnest(keys, is_expression) WITH ORDINALITY k (written, computed, n),
    tidbit.make_key(relation, k.written, k.computed, supported_types, path) m;

  IF chosen IS NULL THEN
    chosen := tidbit.choose_name(place, c.relname, labels);
  ELSIF NOT tidbit.claim_name(place, chosen) THEN
    IF if_not_exists IS NOT TRUE THEN
      RAISE duplicate_table USING MESSAGE = format('relation "%s" already exists', chosen);
    END IF;
    RAISE NOTICE USING ERRCODE = 'duplicate_table', MESSAGE = format('relation "%s" already exists, skipping', chosen);
    RETURN;
  END IF;

  PERFORM tidbit.add_definition(current_user, relation, chosen, made);
  PERFORM tidbit.align_trigger(relation);
  RETURN NEXT (relation::oid, place, chosen)::tidbit.index_name;
END $$;

-- What a name means: a tidbit index of the caller's, with its table locked, or else, with a NULL id, a native relation.
-- If it means nothing, the whole result is NULL.
CREATE OR REPLACE FUNCTION tidbit.open_index(place name, wanted name, path name[]) RETURNS tidbit.indexes
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  match tidbit.indexes;
  locked uuid;
BEGIN
  LOOP
    SELECT i.* INTO match
    FROM unnest(CASE WHEN place IS NULL THEN path ELSE ARRAY[place] END) WITH ORDINALITY p (schema, n)
      JOIN pg_namespace s ON s.nspname = p.schema AND has_schema_privilege(s.oid, 'USAGE'),
    LATERAL (
      SELECT * FROM tidbit.indexes WHERE schema = p.schema AND name = wanted
      UNION ALL
      SELECT NULL, coalesce(indrelid, oid), p.schema, relname, NULL
      FROM pg_class LEFT JOIN pg_index ON indexrelid = oid WHERE relnamespace = s.oid AND relname = wanted
    ) i
    ORDER BY p.n, i.id NULLS FIRST LIMIT 1;
    -- The name may have come to mean something else while we waited for the lock.
    IF match.id IS NULL OR match.id = locked THEN RETURN match; END IF;
    PERFORM tidbit.require_owner(current_user, match.relation, 'index ' || wanted);
    PERFORM tidbit.lock_for_command(match.relation);
    locked := match.id;
  END LOOP;
END $$;

-- Leaves a name that is not a tidbit index to Postgres, which also has the right error if it is nothing at all.
CREATE OR REPLACE FUNCTION tidbit.run_native(
  command text, missing_ok boolean, place name, wanted name, rest text, path name[]
) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  statement text := concat_ws(' ', command, CASE WHEN missing_ok THEN 'IF EXISTS' END,
    concat_ws('.', quote_ident(place), quote_ident(wanted)), rest);
BEGIN
  PERFORM tidbit.use_path(path);
  EXECUTE statement;
END $$;

CREATE OR REPLACE FUNCTION tidbit.drop_index(
  schema text, name text, missing_ok boolean, cascade boolean, path name[] DEFAULT current_schemas(true)
) RETURNS SETOF tidbit.index_name LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  i tidbit.indexes := tidbit.open_index(schema::name, name::name, path);
BEGIN
  IF i.id IS NULL THEN
    PERFORM tidbit.run_native(
      'DROP INDEX', missing_ok, schema::name, name::name, CASE WHEN cascade THEN 'CASCADE' END, path);
  ELSE
    PERFORM tidbit.remove_definition(current_user, i.id);
    -- A trigger that is still needed is left as it is, even if its owner has disabled it.
    IF NOT EXISTS (SELECT FROM tidbit.indexes WHERE relation = i.relation AND NOT paused) THEN
      PERFORM tidbit.align_trigger(i.relation);
    END IF;
  END IF;
  RETURN QUERY SELECT i.relation, i.schema, i.name WHERE i.relation IS NOT NULL;
END $$;

-- Also restores a trigger that was dropped or disabled.
CREATE OR REPLACE FUNCTION tidbit.reindex(schema text, name text, path name[] DEFAULT current_schemas(true))
RETURNS SETOF tidbit.index_name LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  i tidbit.indexes := tidbit.open_index(schema::name, name::name, path);
BEGIN
  IF i.id IS NULL THEN
    PERFORM tidbit.run_native('REINDEX INDEX', false, schema::name, name::name, NULL, path);
  ELSE
    PERFORM tidbit.change_definition(current_user, i.id, rebuild => true);
    PERFORM tidbit.align_trigger(i.relation);
  END IF;
  RETURN QUERY SELECT i.relation, i.schema, i.name WHERE i.relation IS NOT NULL;
END $$;

CREATE OR REPLACE FUNCTION tidbit.rename_index(
  schema text, name text, new_name text, missing_ok boolean, path name[] DEFAULT current_schemas(true)
) RETURNS SETOF tidbit.index_name LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  i tidbit.indexes := tidbit.open_index(schema::name, name::name, path);
BEGIN
  IF i.relation IS NOT NULL AND NOT tidbit.claim_name(i.schema, new_name::name) THEN
    RAISE duplicate_table USING MESSAGE = format('relation "%s" already exists', new_name::name);
  ELSIF i.id IS NULL THEN
    PERFORM tidbit.run_native(
      'ALTER INDEX', missing_ok, schema::name, name::name, format('RENAME TO %I', new_name), path);
  ELSE
    PERFORM tidbit.change_definition(current_user, i.id, new_name => new_name::name);
  END IF;
  RETURN QUERY SELECT i.relation, i.schema, new_name::name WHERE i.relation IS NOT NULL;
END $$;

CREATE OR REPLACE FUNCTION tidbit.pause_index(
  schema text, name text, paused boolean, missing_ok boolean, path name[] DEFAULT current_schemas(true)
) RETURNS SETOF tidbit.index_name LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  i tidbit.indexes := tidbit.open_index(schema::name, name::name, path);
BEGIN
  IF i.id IS NULL THEN
    PERFORM tidbit.run_native(
      'ALTER INDEX', missing_ok, schema::name, name::name, format('SET (paused = %L)', paused), path);
  ELSIF i.paused <> paused THEN
    PERFORM tidbit.change_definition(current_user, i.id, pause => paused, rebuild => NOT paused);
    PERFORM tidbit.align_trigger(i.relation);
  END IF;
  RETURN QUERY SELECT i.relation, i.schema, i.name WHERE i.relation IS NOT NULL;
END $$;
