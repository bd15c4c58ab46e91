-- How the agent makes generations, and how they and their marks are pruned.

CREATE OR REPLACE FUNCTION tidbit.newest_name() RETURNS oid
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  RETURN greatest((SELECT max(oid) FROM pg_proc), (SELECT max(oid) FROM pg_operator));
END $$;

-- A stamp for a new generation, or NULL while a change to one of its rows is neither visible nor aborted. A client
-- with an old snapshot would go on seeing the same xmax after that change had committed.
CREATE OR REPLACE FUNCTION tidbit.settled_stamp(relation oid, watch tidbit.watch) RETURNS numeric
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  oldest bigint := pg_snapshot_xmin(pg_current_snapshot())::text;
  -- Taken first, so that an xmax that is set between the two looks is caught by the second, or else by the guard.
  stamp numeric := (SELECT * FROM tidbit.stamp(relation, watch, tidbit.newest_name()));
BEGIN
  PERFORM
  FROM (SELECT * FROM tidbit.table_versions(relation) UNION ALL SELECT * FROM tidbit.watched_versions(watch)) v,
    -- How far the 32-bit xmax lies past the oldest running transaction, modulo 2^32.
    LATERAL (SELECT (v.version[2]::text::bigint - oldest) & 4294967295) x (distance)
  WHERE CASE
    WHEN v.version[2] = 0 OR distance >= 2147483648 THEN false
    WHEN oldest + distance >= pg_snapshot_xmax(pg_current_snapshot())::text::bigint THEN true
    ELSE pg_xact_status((oldest + distance)::text::xid8) IS DISTINCT FROM 'aborted'
  END;
  RETURN CASE WHEN NOT FOUND THEN stamp END;
END $$;

-- To plan any query on a table, Postgres simplifies the expressions of its indexes, statistics and partition keys, and
-- that can call their functions as whoever asked. So the agent reads no table where one of those belongs to a role
-- that would gain by it.
CREATE OR REPLACE FUNCTION tidbit.check_planning(members oid[]) RETURNS void
LANGUAGE plpgsql STABLE
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
DECLARE
  suspect record;
BEGIN
  SELECT p.oid::regprocedure AS function, p.proowner::regrole AS owner, attached.classid, attached.objid INTO suspect
  FROM pg_depend attached
    JOIN pg_depend used ON (used.classid, used.objid) = (attached.classid, attached.objid)
    JOIN pg_proc p ON p.oid = CASE used.refclassid
      WHEN 'pg_proc'::regclass THEN used.refobjid
      WHEN 'pg_operator'::regclass THEN (SELECT oprcode::oid FROM pg_operator WHERE oid = used.refobjid)
    END
  WHERE attached.refclassid = 'pg_class'::regclass AND attached.refobjid = ANY (members)
    AND attached.classid IN ('pg_class'::regclass, 'pg_statistic_ext'::regclass)
    AND NOT pg_has_role(p.proowner, current_user, 'USAGE')
  LIMIT 1;
  IF FOUND THEN
    RAISE insufficient_privilege USING
      MESSAGE = format('%s uses function %s of role %s, which reading the table could run as the proxy''s role',
        pg_describe_object(suspect.classid, suspect.objid, 0), suspect.function, suspect.owner),
      HINT = format('Connect the proxy as %s, or make %I the owner of the function.', suspect.owner, current_user);
  END IF;
END $$;

CREATE OR REPLACE FUNCTION tidbit.heartbeat(proxy uuid, lifetime interval) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
  INSERT INTO tidbit.proxy VALUES (proxy, clock_timestamp() + lifetime)
  ON CONFLICT (id) DO UPDATE SET expires = excluded.expires;
$$;

-- Keeps marks from being pruned, for a build whose snapshot is taken after this commits. False if marks are being lost.
CREATE OR REPLACE FUNCTION tidbit.reserve(id uuid, proxy uuid, serial bigint, relation oid, parts oid[]) RETURNS boolean
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
  WITH placeholder AS (
    INSERT INTO tidbit.generation
    SELECT id, proxy, serial, relation, parts,
      pg_snapshot_xmax(snapshot), ARRAY(SELECT pg_snapshot_xip(snapshot)), overflow
    FROM pg_current_snapshot() snapshot, tidbit.settled_overflow() overflow, tidbit.room
    WHERE overflow IS NOT NULL AND room.last_value > 0
    RETURNING true
  )
  SELECT EXISTS (SELECT FROM placeholder);
$$;

CREATE OR REPLACE FUNCTION tidbit.unseen_marks(parts oid[], horizon xid8, running xid8[], most bigint)
RETURNS SETOF tidbit.mark LANGUAGE sql STABLE
BEGIN ATOMIC
  SELECT * FROM tidbit.later_marks(parts, horizon) UNION ALL SELECT * FROM tidbit.concurrent_marks(parts, running)
  LIMIT most;
END;

-- A Changes (src/agent/advance.ts): what a generation lacks, or NULL if it is void. Marks are grouped by part, as
-- binary tid arrays in base64, and left out if there are more than "most".
CREATE OR REPLACE FUNCTION tidbit.changes(generation uuid, most integer) RETURNS json
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan
SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
  g tidbit.generation;
  marks bigint;
  parts json;
  overflow bigint;
BEGIN
  SELECT * INTO g FROM tidbit.generation WHERE id = changes.generation;
  IF NOT FOUND THEN RETURN NULL; END IF;
  SELECT coalesce(sum(count), 0), json_object_agg(part, encode(array_send(ctids), 'base64')),
    (SELECT last_value FROM tidbit.overflow)
  INTO marks, parts, overflow
  FROM (
    SELECT part, count(*), array_remove(array_agg(old_ctid) || array_agg(new_ctid), NULL) AS ctids
    FROM tidbit.unseen_marks(g.parts, g.horizon, g.running, most + 1) GROUP BY part
  ) by_part;
  IF overflow <> g.overflow THEN RETURN NULL; END IF;
  RETURN json_build_object(
    'moved', (SELECT * FROM tidbit.stamp(g.relation, g.watch, g.newest_name)) IS DISTINCT FROM g.stamp,
    'marks', marks,
    'parts', CASE WHEN marks <= most THEN coalesce(parts, '{}') END);
END $$;

-- The agent has to name tables in its statements, and a schema can be renamed whatever locks it holds.
CREATE OR REPLACE FUNCTION tidbit.check_sources(names regclass[], oids oid[]) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF names::oid[] <> oids THEN RAISE serialization_failure USING MESSAGE = 'a table has been renamed'; END IF;
END $$;

-- The size of some tables just now. It takes their locks.
CREATE OR REPLACE FUNCTION tidbit.pages(parts oid[]) RETURNS double precision
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  RETURN (SELECT coalesce(sum(pg_relation_size(part)), 0) FROM unnest(parts) part) / current_setting('block_size')::int;
END $$;

-- Records the transaction's snapshot as a generation. "anchor" is the predecessor or placeholder that has kept its
-- marks so far. The lock stops a pruner from deleting that before it can see the new row.
CREATE OR REPLACE FUNCTION tidbit.publish(
  id uuid, serial bigint, anchor uuid, parts oid[], watch tidbit.watch, stamp numeric
) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
  a tidbit.generation;
  snapshot pg_snapshot := pg_current_snapshot();
BEGIN
  SELECT * INTO a FROM tidbit.generation g WHERE g.id = anchor FOR KEY SHARE;
  IF (a.parts @> parts AND a.overflow = (SELECT last_value FROM tidbit.overflow)) IS NOT TRUE THEN
    RAISE serialization_failure USING MESSAGE = 'marks that the new generation needs may be gone';
  END IF;
  INSERT INTO tidbit.generation VALUES (
    id, a.proxy, serial, a.relation, parts, pg_snapshot_xmax(snapshot), ARRAY(SELECT pg_snapshot_xip(snapshot)),
    a.overflow, watch, tidbit.newest_name(), stamp);
END $$;

-- A Poll (src/agent/database-agent.ts): all that the agent asks while nothing changes.
CREATE OR REPLACE FUNCTION tidbit.poll(generations uuid[], most integer) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan
SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off SET lock_timeout = 100 AS $$
DECLARE
  g tidbit.generation;
  fetched bigint;
  marks bigint;
  result jsonb := '{}';
BEGIN
  FOR g IN
    SELECT * FROM tidbit.generation WHERE id = ANY (generations) AND overflow = (SELECT last_value FROM tidbit.overflow)
  LOOP
    -- Marks that nobody can see, of a bulk load that is running or has aborted, slow every guard down until a newer
    -- snapshot passes them. They show in the number of pages that it takes to find nothing.
    fetched := pg_stat_get_xact_blocks_fetched('tidbit.mark_part_xid'::regclass);
    SELECT count(*) INTO marks FROM tidbit.unseen_marks(g.parts, g.horizon, g.running, most);
    fetched := pg_stat_get_xact_blocks_fetched('tidbit.mark_part_xid'::regclass) - fetched;
    result := result || jsonb_build_object(g.id, jsonb_build_object(
      'marks', marks,
      'outdated', fetched > 6 * (cardinality(g.parts) + 1) * (cardinality(g.running) + 1)
        OR (SELECT * FROM tidbit.stamp(g.relation, g.watch, g.newest_name)) IS DISTINCT FROM g.stamp));
  END LOOP;
  RETURN jsonb_build_object(
    'generations', result,
    'full', (SELECT last_value < 0 FROM tidbit.room),
    'definitions', (SELECT coalesce(sum(hash_array_extended(ARRAY[xmin], 0)), 0)::text FROM tidbit.definition));
END $$;

-- Deletes a proxy's generations up to a serial number, except those that it keeps, and all those of expired proxies.
CREATE OR REPLACE FUNCTION tidbit.prune_generations(owner uuid, newest bigint, keep uuid[]) RETURNS bigint
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
  DELETE FROM tidbit.proxy
  WHERE id IN (SELECT id FROM tidbit.proxy WHERE expires < clock_timestamp() FOR UPDATE SKIP LOCKED);

  WITH deleted AS (
    DELETE FROM tidbit.generation WHERE id IN (
      SELECT id FROM tidbit.generation
      WHERE (proxy = owner AND serial <= newest AND id <> ALL (keep))
        OR (proxy IS NOT NULL AND proxy NOT IN (SELECT id FROM tidbit.proxy))
      FOR UPDATE SKIP LOCKED)
    RETURNING true
  )
  SELECT count(*) FROM deleted;
$$;

-- Deletes up to "most" marks that no generation needs. It must run at READ COMMITTED, after the deletion of generations
-- and not in the same statement: each DELETE judges marks by the generations of its own snapshot.
CREATE OR REPLACE FUNCTION tidbit.prune_marks(most integer) RETURNS integer
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan
SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
  current oid := 0;
  deleted integer;
  total integer := 0;
BEGIN
  BEGIN
    -- One pruner or vacuum at a time. Writers and guards do not notice this lock.
    LOCK TABLE tidbit.mark IN SHARE UPDATE EXCLUSIVE MODE NOWAIT;
  EXCEPTION WHEN lock_not_available THEN
    RETURN 0;
  END;

  WHILE total < most LOOP
    SELECT part INTO current FROM tidbit.mark WHERE part > current ORDER BY part LIMIT 1;
    EXIT WHEN NOT FOUND;
    WITH needed AS MATERIALIZED (SELECT horizon, running FROM tidbit.generation WHERE current = ANY (parts))
    DELETE FROM tidbit.mark WHERE ctid = ANY (ARRAY(
      SELECT ctid FROM tidbit.mark
      WHERE part = current
        AND xid < least((SELECT horizon FROM needed ORDER BY 1 LIMIT 1), pg_snapshot_xmax(pg_current_snapshot()))
        AND xid NOT IN (SELECT unnest(running) FROM needed)
      UNION ALL
      -- A mark that is visible and yet from the future came with a dump. It would be dirty to every generation.
      SELECT ctid FROM tidbit.mark WHERE part = current AND xid > pg_snapshot_xmax(pg_current_snapshot())
      LIMIT most - total));
    GET DIAGNOSTICS deleted = ROW_COUNT;
    total := total + deleted;
  END LOOP;
  RETURN total;
END $$;
