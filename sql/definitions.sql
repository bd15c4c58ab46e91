-- Index definitions, and the triggers that go with them.

-- The names of indexes are public, as those of Postgres's own are. An index is in the schema of its table.
CREATE OR REPLACE VIEW tidbit.indexes AS
SELECT d.id, c.oid AS relation, n.nspname AS schema, d.name, d.paused
FROM tidbit.definition d JOIN pg_class c ON c.oid = d.relation JOIN pg_namespace n ON n.oid = c.relnamespace;

-- Differs after a dump has been restored, even if the table happens to get the same oid.
CREATE OR REPLACE FUNCTION tidbit.binding(relation oid) RETURNS text
LANGUAGE sql STABLE
RETURN (SELECT format('%s/%s', relation, xmin) FROM pg_type WHERE oid = 'tidbit.key'::regtype);

-- A definition's keys with today's column names and numbers, less those that have lost a column.
CREATE OR REPLACE FUNCTION tidbit.current_keys(d tidbit.definition) RETURNS tidbit.key[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  bound boolean := d.binding = tidbit.binding(d.relation);
BEGIN
  RETURN ARRAY(
    SELECT (today.numbers, today.columns, k.aliases, k.written, k.expression)::tidbit.key
    FROM unnest(d.keys) WITH ORDINALITY k, LATERAL (
      SELECT array_agg(a.attnum ORDER BY c.n) AS numbers, array_agg(a.attname ORDER BY c.n) AS columns
      FROM unnest(k.numbers, k.columns) WITH ORDINALITY c (number, name, n)
        JOIN pg_attribute a ON a.attrelid = d.relation AND a.attnum > 0 AND NOT a.attisdropped
          AND CASE WHEN bound THEN a.attnum = c.number ELSE a.attname = c.name END
    ) today
    WHERE cardinality(today.numbers) = cardinality(k.numbers)
    ORDER BY k.ordinality);
END $$;

CREATE OR REPLACE FUNCTION tidbit.require_owner(actor name, relation oid, description text) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  PERFORM FROM pg_class WHERE oid = relation AND tidbit.may_act_as(actor) AND pg_has_role(actor, relowner, 'USAGE');
  IF NOT FOUND THEN RAISE insufficient_privilege USING MESSAGE = 'must be owner of ' || description; END IF;
END $$;

-- The commands run as their caller, and write definitions through these three.
CREATE OR REPLACE FUNCTION tidbit.add_definition(actor name, relation regclass, name name, keys tidbit.key[])
RETURNS void LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
  SELECT tidbit.require_owner(actor, relation, 'the table');
  INSERT INTO tidbit.definition (relation, name, keys, binding) VALUES (relation, name, keys, tidbit.binding(relation));
$$;

CREATE OR REPLACE FUNCTION tidbit.change_definition(
  actor name, target uuid, new_name name DEFAULT NULL, pause boolean DEFAULT NULL, rebuild boolean DEFAULT false
) RETURNS void LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
  SELECT tidbit.require_owner(actor, (SELECT relation FROM tidbit.definition WHERE id = target), 'the table');
  UPDATE tidbit.definition
  SET name = coalesce(new_name, name), paused = coalesce(pause, paused),
    build = CASE WHEN rebuild THEN gen_random_uuid() ELSE build END
  WHERE id = target;
$$;

CREATE OR REPLACE FUNCTION tidbit.remove_definition(actor name, target uuid)
RETURNS void LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
  SELECT tidbit.require_owner(actor, (SELECT relation FROM tidbit.definition WHERE id = target), 'the table');
  DELETE FROM tidbit.definition WHERE id = target;
$$;

-- A table and, if it is partitioned, all that is under it, as the snapshot has them.
CREATE OR REPLACE FUNCTION tidbit.members(relation oid) RETURNS oid[]
LANGUAGE sql STABLE
RETURN ARRAY(
  WITH RECURSIVE tree (member) AS (
    SELECT relation
    UNION ALL
    SELECT inhrelid FROM tree JOIN pg_class ON oid = member AND relkind = 'p' JOIN pg_inherits ON inhparent = member
  )
  SELECT member FROM tree ORDER BY 1
);

-- The table's own trigger as each member has it, if it fires after every write of every row.
CREATE OR REPLACE FUNCTION tidbit.triggers(relation oid)
RETURNS TABLE (member oid, name name, enabled "char", version text)
LANGUAGE sql STABLE
BEGIN ATOMIC
  SELECT tgrelid, tgname, tgenabled, format('%s/%s', oid, xmin) FROM pg_trigger
  WHERE tgrelid = ANY (tidbit.members(relation)) AND tgfoid = 'tidbit.mark()'::regprocedure
    -- FOR EACH ROW (1), AFTER, and INSERT (4) OR DELETE (8) OR UPDATE (16).
    AND tgtype = 29 AND tgqual IS NULL AND cardinality(tgattr::smallint[]) = 0 AND tgconstraint = 0
    AND tgname = (
      SELECT min(tgname::text) FROM pg_trigger
      WHERE tgrelid = relation AND tgfoid = 'tidbit.mark()'::regprocedure AND tgparentid = 0);
END;

-- Runs DDL that needs a strong lock. While a lock request waits, every later reader or writer waits behind it, so it
-- asks for only a moment at a time. The caller's own lock_timeout limits the whole.
CREATE OR REPLACE FUNCTION tidbit.execute_politely(relation oid, statement text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  own_timeout text := current_setting('lock_timeout');
  deadline timestamptz := clock_timestamp() + nullif(own_timeout::interval, '0');
  patience integer;
  pause double precision := 0.05;
BEGIN
  LOOP
    -- If a holder of the table is waiting for us, short waits would go on for ever. Let the deadlock detector run.
    PERFORM FROM pg_locks l
    WHERE l.relation = ANY (tidbit.members(execute_politely.relation)) AND l.granted
      AND pg_backend_pid() = ANY (pg_blocking_pids(l.pid));
    patience := 50;
    IF FOUND THEN
      patience := patience + extract(epoch FROM current_setting('deadlock_timeout')::interval) * 1000;
    END IF;
    BEGIN
      PERFORM set_config('lock_timeout', patience::text, true);
      EXECUTE statement;
      PERFORM set_config('lock_timeout', own_timeout, true);
      RETURN;
    EXCEPTION WHEN lock_not_available THEN
      IF clock_timestamp() > deadline THEN RAISE; END IF;
    END;
    PERFORM pg_sleep(pause);
    pause := least(pause * 2, 1);
  END LOOP;
END $$;

-- Gives a table the trigger that its definitions call for: none, a disabled one, or one that always fires.
CREATE OR REPLACE FUNCTION tidbit.align_trigger(target regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  wanted "char" := (
    SELECT CASE bool_and(paused) WHEN true THEN 'D' WHEN false THEN 'A' END
    FROM tidbit.indexes WHERE relation = target);
  trigger_name name := (SELECT name FROM tidbit.triggers(target) WHERE member = target);
  unwanted name;
BEGIN
  FOR unwanted IN
    SELECT tgname FROM pg_trigger
    WHERE tgrelid = target AND tgfoid = 'tidbit.mark()'::regprocedure AND tgparentid = 0
      AND (wanted IS NULL OR tgname IS DISTINCT FROM trigger_name)
  LOOP
    PERFORM tidbit.execute_politely(target, format('DROP TRIGGER %I ON %s', unwanted, target));
  END LOOP;
  IF wanted IS NULL THEN RETURN; END IF;

  IF trigger_name IS NULL THEN
    -- Partitions inherit the name. Were it the same everywhere, an indexed table could not be attached to another.
    trigger_name := 'tidbit_' || left(gen_random_uuid()::text, 8);
    PERFORM tidbit.execute_politely(target, format(
      'CREATE TRIGGER %I AFTER INSERT OR UPDATE OR DELETE ON %s FOR EACH ROW EXECUTE FUNCTION tidbit.mark()',
      trigger_name, target));
  END IF;
  IF EXISTS (SELECT FROM tidbit.triggers(target) WHERE enabled <> wanted) THEN
    PERFORM tidbit.execute_politely(target, format('ALTER TABLE %s %s TRIGGER %I',
      target, CASE wanted WHEN 'A' THEN 'ENABLE ALWAYS' ELSE 'DISABLE' END, trigger_name));
  END IF;
END $$;

-- For the agent: brings the stored definitions up to date with renames, drops and restores.
CREATE OR REPLACE FUNCTION tidbit.tidy_definitions() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  d tidbit.definition;
  today tidbit.key[];
BEGIN
  FOR d IN
    SELECT * FROM tidbit.definition x
    WHERE binding <> tidbit.binding(relation) OR keys = '{}' OR keys <> tidbit.current_keys(x)
    FOR UPDATE SKIP LOCKED
  LOOP
    today := tidbit.current_keys(d);
    IF today = '{}' THEN
      DELETE FROM tidbit.definition WHERE id = d.id;
    ELSE
      UPDATE tidbit.definition SET keys = today, binding = tidbit.binding(relation) WHERE id = d.id;
    END IF;
  END LOOP;
END $$;

-- For the agent, where it has an owner's rights: drops triggers that no index needs, and puts back to ENABLE ALWAYS
-- those that were disabled and enabled again. What is locked is left for next time.
CREATE OR REPLACE FUNCTION tidbit.tidy_triggers() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET lock_timeout = '20ms' AS $$
DECLARE
  t record;
  repair text;
BEGIN
  FOR t IN
    SELECT c.oid::regclass AS relation, tgname AS name FROM pg_depend d
      JOIN pg_trigger ON (d.classid, d.objid) = (pg_trigger.tableoid, pg_trigger.oid) JOIN pg_class c ON c.oid = tgrelid
    WHERE d.refclassid = 'pg_proc'::regclass AND d.refobjid = 'tidbit.mark()'::regprocedure AND tgparentid = 0
      AND c.relkind IN ('r', 'p') AND c.relpersistence <> 't' AND pg_has_role(c.relowner, 'USAGE')
  LOOP
    repair := tidbit.trigger_repair(t.relation, t.name);
    CONTINUE WHEN repair IS NULL;
    BEGIN
      EXECUTE format('LOCK TABLE %s IN %s MODE', t.relation,
        CASE WHEN repair LIKE 'DROP%' THEN 'ACCESS EXCLUSIVE' ELSE 'SHARE ROW EXCLUSIVE' END);
      -- Asked again under the lock, since a command may have committed meanwhile.
      EXECUTE coalesce(tidbit.trigger_repair(t.relation, t.name), 'SELECT');
    EXCEPTION WHEN lock_not_available OR insufficient_privilege OR undefined_table OR undefined_object THEN
      NULL;
    END;
  END LOOP;
END $$;

CREATE OR REPLACE FUNCTION tidbit.trigger_repair(target regclass, trigger_name name) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF NOT EXISTS (SELECT FROM tidbit.definition WHERE relation = target) THEN
    RETURN format('DROP TRIGGER %I ON %s', trigger_name, target);
  ELSIF (
    SELECT bool_or(enabled = 'O') AND bool_and(enabled IN ('O', 'A'))
    FROM tidbit.triggers(target) WHERE name = trigger_name
  ) THEN
    RETURN format('ALTER TABLE %s ENABLE ALWAYS TRIGGER %I', target, trigger_name);
  END IF;
  RETURN NULL;
END $$;
