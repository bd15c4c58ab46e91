-- A checkpoint's row is a copy of its generation's that belongs to no proxy. Its id is a digest of the files, so it
-- vouches for them, and like any generation it keeps the marks that it lacks.

-- The history in which oids, ctids and transaction ids mean what they do: cluster, timeline and database.
CREATE OR REPLACE FUNCTION tidbit.origin() RETURNS text
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
  SELECT format('%s/%s/%s', system_identifier, left(pg_walfile_name(pg_current_wal_insert_lsn()), 8), oid)
  FROM pg_control_system(), pg_database WHERE datname = current_database();
$$;

-- False if the generation is void. As in tidbit.publish, the lock keeps a pruner from missing both rows.
CREATE OR REPLACE FUNCTION tidbit.open_checkpoint(checkpoint uuid, generation uuid, lifetime interval) RETURNS boolean
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
  WITH copied AS (
    INSERT INTO tidbit.generation AS old (id, serial, relation, parts, horizon, running, overflow, expires)
    SELECT checkpoint, serial, relation, parts, horizon, running, overflow, clock_timestamp() + lifetime
    FROM tidbit.generation WHERE id = open_checkpoint.generation AND overflow = (SELECT last_value FROM tidbit.overflow)
    FOR KEY SHARE
    ON CONFLICT (id) DO UPDATE SET expires = greatest(old.expires, excluded.expires)
    RETURNING true
  )
  SELECT EXISTS (SELECT FROM copied);
$$;

-- Once the files are safe, the checkpoint gets its full time, and the one that it replaces little more.
CREATE OR REPLACE FUNCTION tidbit.finish_checkpoint(
  checkpoint uuid, retention interval, is_backup boolean, replaced uuid, grace interval
) RETURNS void LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
  UPDATE tidbit.generation SET expires = least(expires, clock_timestamp() + grace)
  WHERE id = replaced AND proxy IS NULL AND NOT backup;

  UPDATE tidbit.generation SET expires = clock_timestamp() + retention, backup = backup OR is_backup
  WHERE id = checkpoint;
$$;

-- Deletes the checkpoints that have expired or can never be loaded. An overflow would cost every proxy a build, so
-- when marks take much of their room, the older half of the checkpoints that keep any go too.
CREATE OR REPLACE FUNCTION tidbit.prune_checkpoints() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
  room bigint := (SELECT abs(last_value) FROM tidbit.room);
  -- A third of the room, at 52 bytes a mark.
  many bigint := room / 156;
BEGIN
  DELETE FROM tidbit.generation WHERE id IN (
    SELECT id FROM tidbit.generation g
    WHERE proxy IS NULL AND (expires < clock_timestamp() OR overflow <> (SELECT last_value FROM tidbit.overflow)
      OR NOT EXISTS (SELECT FROM tidbit.definition d WHERE d.relation = g.relation AND NOT paused))
    FOR UPDATE SKIP LOCKED);

  IF NOT EXISTS (SELECT FROM tidbit.generation WHERE proxy IS NULL) THEN RETURN; END IF;
  IF pg_relation_size('tidbit.mark') < room / 2 THEN RETURN; END IF;
  IF (SELECT count(*) FROM (SELECT FROM tidbit.mark LIMIT many) marks) < many THEN RETURN; END IF;
  DELETE FROM tidbit.generation WHERE id IN (
    SELECT id FROM tidbit.generation WHERE id IN (
      SELECT id FROM (
        SELECT id, ntile(2) OVER (ORDER BY horizon) AS half FROM tidbit.generation g
        WHERE proxy IS NULL AND EXISTS (SELECT FROM tidbit.unseen_marks(g.parts, g.horizon, g.running, 1))
      ) keeping WHERE half = 1)
    FOR UPDATE SKIP LOCKED);
END $$;
