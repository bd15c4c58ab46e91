-- The trigger, and the limit on the space that marks may take.

-- This runs inside users' writes, so it must never wait or fail: it reads no table and checks no constraint.
CREATE OR REPLACE FUNCTION tidbit.mark() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  -- Asking for the size costs system calls, so one write in 256 does. The clock picks it, as random() would disturb
  -- an application that has set a seed.
  IF pg_sequence_last_value('tidbit.room') < 0 OR interval_hash(clock_timestamp() - 'epoch'::timestamptz) & 255 = 0 THEN
    IF pg_sequence_last_value('tidbit.room') < 0 THEN
      -- This voids every generation. Unlike nextval, setval leaves the application's lastval() alone.
      PERFORM setval('tidbit.overflow', pg_current_xact_id()::text::bigint);
      RETURN NULL;
    END IF;
    PERFORM setval('tidbit.room', -last_value) FROM tidbit.room
    WHERE last_value BETWEEN 1 AND pg_relation_size('tidbit.mark');
  END IF;

  INSERT INTO tidbit.mark VALUES (pg_current_xact_id(), TG_RELID, OLD.ctid, NEW.ctid);
  RETURN NULL;
END $$;

-- For the operator: SELECT tidbit.limit_marks('4GB').
CREATE OR REPLACE FUNCTION tidbit.limit_marks(size text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF (pg_size_bytes(size) >= 65536) IS NOT TRUE THEN
    RAISE invalid_parameter_value USING MESSAGE = 'the limit on marks must be at least 64 kB';
  END IF;
  PERFORM setval('tidbit.room', CASE WHEN last_value < 0 THEN -1 ELSE 1 END * pg_size_bytes(size)) FROM tidbit.room;
END $$;

-- Empties a full table of marks or, once that has committed, lets the triggers use it again. They keep out of it while
-- it is full, so no writer waits for the lock. Losing marks is an overflow like any other.
CREATE OR REPLACE FUNCTION tidbit.reopen_marks() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF pg_relation_size('tidbit.mark') = 0 THEN
    PERFORM setval('tidbit.room', abs(last_value)) FROM tidbit.room;
  ELSIF (SELECT last_value < 0 FROM tidbit.room) THEN
    LOCK TABLE tidbit.mark IN ACCESS EXCLUSIVE MODE;
    PERFORM setval('tidbit.overflow', pg_current_xact_id()::text::bigint);
    TRUNCATE tidbit.mark;
  END IF;
END $$;

-- The value of tidbit.overflow, or NULL while a transaction that left out a mark may still be running. Each of those
-- holds a lock on the sequence until it ends. The value must be read before the locks are.
CREATE OR REPLACE FUNCTION tidbit.settled_overflow() RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  overflow bigint := (SELECT last_value FROM tidbit.overflow);
BEGIN
  PERFORM FROM pg_locks l JOIN pg_database d ON d.oid = l.database
  WHERE d.datname = current_database() AND l.relation = 'tidbit.overflow'::regclass AND l.mode = 'RowExclusiveLock';
  RETURN CASE WHEN NOT FOUND THEN overflow END;
END $$;
