-- What rewritten statements call, on the clients' own connections and under their snapshots.
--
-- The planner's settings keep the cached plans on their indexes, however empty a table was when they were made. The
-- bodies written as BEGIN ATOMIC have their names resolved here and now, and can be inlined since they set nothing.

-- The versions, as {xmin, xmax}, of a table's own catalog rows.
CREATE OR REPLACE FUNCTION tidbit.table_versions(relation oid) RETURNS TABLE (version xid[])
LANGUAGE sql STABLE PARALLEL RESTRICTED
BEGIN ATOMIC
  SELECT ARRAY[xmin, xmax] FROM pg_class WHERE oid = relation
  UNION ALL
  SELECT ARRAY[xmin, xmax] FROM pg_attribute WHERE attrelid = relation AND attnum > 0
  UNION ALL
  SELECT ARRAY[xmin, xmax] FROM pg_trigger WHERE tgrelid = relation AND tgfoid = 'tidbit.mark()'::regprocedure;
END;

CREATE OR REPLACE FUNCTION tidbit.watched_versions(watch tidbit.watch) RETURNS TABLE (version xid[])
LANGUAGE plpgsql STABLE STRICT PARALLEL RESTRICTED SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF watch.members <> '{}' THEN
    RETURN QUERY
      SELECT ARRAY[xmin, xmax] FROM pg_class WHERE oid = ANY (watch.members)
      UNION ALL
      SELECT ARRAY[xmin, xmax] FROM pg_inherits WHERE inhparent = ANY (watch.members)
      UNION ALL
      SELECT ARRAY[xmin, xmax] FROM pg_trigger
      WHERE tgrelid = ANY (watch.members) AND tgfoid = 'tidbit.mark()'::regprocedure;
  END IF;
  IF watch.types <> '{}' THEN
    RETURN QUERY
      SELECT ARRAY[xmin, xmax] FROM pg_type WHERE oid = ANY (watch.types)
      UNION ALL
      SELECT ARRAY[xmin, xmax] FROM pg_enum WHERE enumtypid = ANY (watch.types)
      UNION ALL
      SELECT ARRAY[xmin, xmax] FROM pg_cast WHERE castsource = ANY (watch.types);
  END IF;
  IF watch.functions <> '{}' OR watch.configurations <> '{}' THEN
    RETURN QUERY
      SELECT ARRAY[xmin, xmax] FROM pg_proc WHERE oid = ANY (watch.functions)
      UNION ALL
      SELECT ARRAY[xmin, xmax] FROM pg_ts_config_map WHERE mapcfg = ANY (watch.configurations)
      UNION ALL
      SELECT ARRAY[xmin, xmax] FROM pg_ts_dict
      WHERE oid = ANY (ARRAY(SELECT mapdict FROM pg_ts_config_map WHERE mapcfg = ANY (watch.configurations)));
  END IF;
END $$;

CREATE OR REPLACE FUNCTION tidbit.watched_stamp(watch tidbit.watch) RETURNS numeric
LANGUAGE plpgsql STABLE STRICT PARALLEL RESTRICTED SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  RETURN (SELECT sum(hash_array_extended(version, 0)) FROM tidbit.watched_versions(watch));
END $$;

-- A digest of the catalog rows that an index rests on. An old snapshot sees old rows, but it sees their new xmax. It
-- also changes with any function or operator that is newer than "newest", as that might hide a built-in one.
CREATE OR REPLACE FUNCTION tidbit.stamp(relation oid, watch tidbit.watch, newest oid) RETURNS TABLE (stamp numeric)
LANGUAGE sql STABLE PARALLEL RESTRICTED
BEGIN ATOMIC
  SELECT sum(hash_array_extended(version, 0)) + coalesce(tidbit.watched_stamp(watch), 0)
  FROM (
    SELECT * FROM tidbit.table_versions(relation)
    UNION ALL
    SELECT ARRAY[xmin] FROM pg_proc WHERE oid >= newest
    UNION ALL
    SELECT ARRAY[xmin] FROM pg_operator WHERE oid >= newest
  ) versions;
END;

-- The marks that the caller sees and a generation did not: those from its horizon on, and those of the transactions
-- that were running. Neither looks where the caller could see nothing, so a bulk load in progress costs it little.
CREATE OR REPLACE FUNCTION tidbit.later_marks(parts oid[], horizon xid8) RETURNS SETOF tidbit.mark
LANGUAGE sql STABLE PARALLEL RESTRICTED
BEGIN ATOMIC
  SELECT * FROM tidbit.mark
  WHERE part = ANY (parts)
    AND xid BETWEEN horizon AND greatest(pg_snapshot_xmax(pg_current_snapshot()), pg_current_xact_id_if_assigned());
END;

CREATE OR REPLACE FUNCTION tidbit.concurrent_marks(parts oid[], running xid8[]) RETURNS SETOF tidbit.mark
LANGUAGE sql STABLE PARALLEL RESTRICTED
BEGIN ATOMIC
  SELECT m.*
  FROM unnest(running) writer,
    -- The OFFSET leaves the planner no choice but one index probe for each.
    LATERAL (SELECT * FROM tidbit.mark WHERE part = ANY (parts) AND xid = writer OFFSET 0) m
  WHERE pg_visible_in_snapshot(writer, pg_current_snapshot());
END;

-- A SECURITY DEFINER function cannot tell who called it, so callers say who they are and it checks that they could be.
CREATE OR REPLACE FUNCTION tidbit.may_act_as(actor name) RETURNS boolean
LANGUAGE sql STABLE PARALLEL RESTRICTED
RETURN actor = session_user OR actor = nullif(current_setting('role'), 'none') OR pg_has_role(
  session_user, actor, CASE WHEN current_setting('server_version_num')::integer < 160000 THEN 'MEMBER' ELSE 'SET' END
);

-- The ctids at which the table, as the caller sees it, may differ from a generation. A ctid is listed once for each
-- time that it was marked, in any partition. If "lenient", the result is NULL in place of an error.
CREATE OR REPLACE FUNCTION tidbit.dirty(
  relation regclass, generation uuid, most integer, lenient boolean DEFAULT false, reader name DEFAULT current_user
) RETURNS tid[]
LANGUAGE plpgsql STABLE PARALLEL RESTRICTED SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan
SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
  g record;
  ctids tid[];
  overflow bigint;
  -- Each mark has two ctids, one of which may be NULL.
  enough bigint := most * 2::bigint + 2;
BEGIN
  IF current_setting('transaction_isolation') = 'serializable' THEN
    RETURN tidbit.refuse(lenient, 'TB003', 'tidbit indexes cannot be used in a serializable transaction');
  END IF;

  SELECT x.relation, x.parts, x.horizon, x.running, x.overflow, (x.watch).members,
    x.stamp = (SELECT * FROM tidbit.stamp(x.relation, x.watch, x.newest_name)) AS stamped
  INTO g FROM tidbit.generation x WHERE id = dirty.generation;
  -- Each expression costs a set-up in every transaction, so the usual case is told from all others by a single one.
  IF (relation::oid = g.relation AND g.stamped AND g.members IS NULL
    AND reader = session_user AND has_table_privilege(reader, relation, 'SELECT')) IS NOT TRUE
  THEN
    IF relation IS NULL OR relation::oid <> g.relation THEN
      RETURN tidbit.refuse(lenient, 'TB002', 'tidbit index belongs to another relation');
    ELSIF (tidbit.may_act_as(reader) AND has_table_privilege(reader, relation, 'SELECT')) IS NOT TRUE THEN
      RETURN tidbit.refuse(lenient, 'TB004', 'permission denied for tidbit index');
    ELSIF NOT FOUND THEN
      RETURN tidbit.refuse(lenient, 'TB001', 'tidbit index is stale: its generation is not visible');
    ELSIF g.stamped IS NOT TRUE THEN
      RETURN tidbit.refuse(lenient, 'TB001', 'tidbit index is stale: the catalog has changed');
    ELSIF g.members <> '{}' THEN
      -- A partition attached after the snapshot changes no row that the snapshot sees, but the planner scans it.
      IF ARRAY(SELECT relid::oid FROM pg_partition_tree(relation) ORDER BY 1) <> g.members THEN
        RETURN tidbit.refuse(lenient, 'TB001', 'tidbit index is stale: the partitions have changed');
      END IF;
    END IF;
  END IF;

  -- One statement, so that the marks are locked against tidbit.reopen_marks before the sequence is read.
  SELECT last_value,
    ARRAY(SELECT unnest(ARRAY[old_ctid, new_ctid]) FROM tidbit.later_marks(g.parts, g.horizon) LIMIT enough)
  INTO overflow, ctids FROM tidbit.overflow;
  IF g.running <> '{}' THEN
    ctids := ctids || ARRAY(
      SELECT unnest(ARRAY[old_ctid, new_ctid]) FROM tidbit.concurrent_marks(g.parts, g.running) LIMIT enough);
  END IF;
  IF overflow <> g.overflow THEN
    RETURN tidbit.refuse(lenient, 'TB001', 'tidbit index is stale: marks have overflowed');
  ELSIF cardinality(ctids) / 2 > most THEN
    RETURN tidbit.refuse(lenient, 'TB005', 'tidbit index is too far behind');
  END IF;
  RETURN array_remove(ctids, NULL);
END $$;

-- The guard cannot catch its own errors, as it may run where subtransactions are not allowed: in a parallel query.
CREATE OR REPLACE FUNCTION tidbit.refuse(lenient boolean, code text, reason text) RETURNS tid[]
LANGUAGE plpgsql STABLE PARALLEL RESTRICTED SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF lenient THEN RETURN NULL; END IF;
  RAISE USING ERRCODE = code, MESSAGE = reason;
END $$;

-- The dirty set that is always right.
CREATE OR REPLACE FUNCTION tidbit.every_ctid(relation regclass) RETURNS tid[]
LANGUAGE plpgsql STABLE PARALLEL RESTRICTED SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  ctids tid[] := '{}';
BEGIN
  IF relation IS NOT NULL THEN
    EXECUTE format('SELECT ARRAY(SELECT ctid FROM %s)', relation) INTO ctids;
  END IF;
  RETURN ctids;
END $$;

-- The ctids to fetch for a top-N query, unless the dirty ones leave fewer than "needed" of the hits standing. One
-- element of "dirty" stands for one row, even where partitions share a ctid, so it can cost at most one hit.
CREATE OR REPLACE FUNCTION tidbit.top(hits tid[], dirty tid[], needed integer) RETURNS tid[]
LANGUAGE plpgsql STABLE PARALLEL RESTRICTED SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF cardinality(hits) - cardinality(dirty) >= needed THEN RETURN hits || dirty; END IF;
  IF dirty IS NOT NULL AND needed <= (SELECT count(*) FROM unnest(hits) hit WHERE hit NOT IN (SELECT unnest(dirty)))
  THEN
    RETURN hits || dirty;
  END IF;
  RAISE USING ERRCODE = 'TB006', MESSAGE = 'too many of the first rows in the tidbit index have changed';
END $$;

-- Whether a generation has reached this server, which may be a standby.
CREATE OR REPLACE FUNCTION tidbit.sees(generation uuid) RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL RESTRICTED SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
  RETURN EXISTS (SELECT FROM tidbit.generation WHERE id = sees.generation);
END $$;
