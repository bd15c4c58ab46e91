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

-- A digest of the catalog rows that an index rests on. An old snapshot sees old rows, but it sees their new xmax. It
-- also changes with any function or operator that is newer than "newest", as that might hide a built-in one.
CREATE OR REPLACE FUNCTION tidbit.stamp(relation oid, watch tidbit.watch, newest oid) RETURNS numeric
LANGUAGE plpgsql STABLE PARALLEL RESTRICTED SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  stamp numeric;
BEGIN
  SELECT sum(hash_array_extended(version, 0)) INTO stamp
  FROM (
    SELECT * FROM tidbit.table_versions(relation)
    UNION ALL
    SELECT ARRAY[xmin] FROM pg_proc WHERE oid >= newest
    UNION ALL
    SELECT ARRAY[xmin] FROM pg_operator WHERE oid >= newest
  ) versions;
  IF watch IS NULL THEN RETURN stamp; END IF;
  SELECT stamp + coalesce(sum(hash_array_extended(version, 0)), 0) INTO stamp FROM tidbit.watched_versions(watch);
  RETURN stamp;
END $$;

-- The marks that the caller sees and a generation did not, up to "most" of them. It looks only at transactions whose
-- marks the caller can see, so that a bulk load in progress costs it nothing.
CREATE OR REPLACE FUNCTION tidbit.unseen_marks(parts oid[], horizon xid8, running xid8[], most bigint)
RETURNS TABLE (part oid, old_ctid tid, new_ctid tid)
LANGUAGE sql STABLE PARALLEL RESTRICTED
BEGIN ATOMIC
  SELECT m.part, m.old_ctid, m.new_ctid
  FROM (
    SELECT horizon, pg_snapshot_xmax(pg_current_snapshot())
    UNION ALL
    SELECT xid, xid FROM (SELECT unnest(running)) ended (xid) WHERE pg_visible_in_snapshot(xid, pg_current_snapshot())
    UNION ALL
    SELECT pg_current_xact_id_if_assigned(), pg_current_xact_id_if_assigned()
    WHERE pg_current_xact_id_if_assigned() > pg_snapshot_xmax(pg_current_snapshot())
  ) span (low, high),
  -- The OFFSET leaves the planner no choice but one index probe for each span.
  LATERAL (SELECT * FROM tidbit.mark WHERE part = ANY (parts) AND xid BETWEEN low AND high OFFSET 0) m
  LIMIT most;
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
  g tidbit.generation;
  ctids tid[];
  marks bigint;
  overflow bigint;
BEGIN
  IF current_setting('transaction_isolation') = 'serializable' THEN
    RETURN tidbit.refuse(lenient, 'TB003', 'tidbit indexes cannot be used in a serializable transaction');
  END IF;

  SELECT * INTO g FROM tidbit.generation WHERE id = dirty.generation;
  IF relation IS NULL OR relation::oid <> g.relation THEN
    RETURN tidbit.refuse(lenient, 'TB002', 'tidbit index belongs to another relation');
  ELSIF (tidbit.may_act_as(reader) AND has_table_privilege(reader, relation, 'SELECT')) IS NOT TRUE THEN
    RETURN tidbit.refuse(lenient, 'TB004', 'permission denied for tidbit index');
  ELSIF NOT FOUND THEN
    RETURN tidbit.refuse(lenient, 'TB001', 'tidbit index is stale: its generation is not visible');
  ELSIF (tidbit.stamp(g.relation, g.watch, g.newest_name) = g.stamp) IS NOT TRUE THEN
    RETURN tidbit.refuse(lenient, 'TB001', 'tidbit index is stale: the catalog has changed');
  ELSIF (g.watch).members <> '{}' THEN
    -- A partition attached after the snapshot changes no row that the snapshot sees, but the planner scans it.
    IF ARRAY(SELECT relid::oid FROM pg_partition_tree(relation) ORDER BY 1) <> (g.watch).members THEN
      RETURN tidbit.refuse(lenient, 'TB001', 'tidbit index is stale: the partitions have changed');
    END IF;
  END IF;

  -- One statement, so that the marks are locked against tidbit.reopen_marks before the sequence is read.
  SELECT array_agg(old_ctid) || array_agg(new_ctid), count(*), (SELECT last_value FROM tidbit.overflow)
  INTO ctids, marks, overflow
  FROM tidbit.unseen_marks(g.parts, g.horizon, g.running, most + 1::bigint);
  IF overflow <> g.overflow THEN
    RETURN tidbit.refuse(lenient, 'TB001', 'tidbit index is stale: marks have overflowed');
  ELSIF marks > most THEN
    RETURN tidbit.refuse(lenient, 'TB005', 'tidbit index is too far behind');
  END IF;
  RETURN coalesce(array_remove(ctids, NULL), '{}');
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
  IF dirty IS NOT NULL AND needed <= (SELECT count(*) FROM unnest(hits) hit WHERE hit NOT IN (SELECT unnest(dirty))) THEN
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
