-- The schema and its tables. docs/exactness.md explains how they work together.
--
-- Every table has a replica identity, or a FOR ALL TABLES publication would make deletes fail. VACUUM must not
-- truncate them in passing, since that takes a lock that writers and guards would wait for.

CREATE SCHEMA tidbit;
COMMENT ON SCHEMA tidbit IS 'Index definitions and change marks of the Tidbit proxy. "tidbit uninstall" removes it.';

-- One column or expression of an index.
CREATE TYPE tidbit.key AS (
  -- The columns that it reads. Numbers follow a rename, and names survive a dump.
  numbers smallint[],
  columns name[],
  -- The rest is NULL for a plain column. Both texts call the columns by their aliases: their names at the time.
  aliases name[],
  written text,
  expression text
);

-- A table's owner can put anything in "keys", so the agent trusts none of it.
CREATE TABLE tidbit.definition (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  relation regclass NOT NULL,
  name name NOT NULL,
  keys tidbit.key[] NOT NULL,
  -- The column numbers hold for as long as this equals tidbit.binding(relation).
  binding text NOT NULL,
  paused boolean NOT NULL DEFAULT false,
  -- A new value asks every proxy to build the index afresh.
  build uuid NOT NULL DEFAULT gen_random_uuid(),
  UNIQUE (relation, name)
);

CREATE TYPE tidbit.index_name AS (relation oid, schema name, name name);

-- One write to one row. "part" is the table that holds the row: a leaf, if the indexed table is partitioned.
CREATE TABLE tidbit.mark (
  xid xid8 NOT NULL,
  part oid NOT NULL,
  old_ctid tid,
  new_ctid tid
) WITH (vacuum_truncate = false);
CREATE INDEX mark_part_xid ON tidbit.mark (part, xid);
ALTER TABLE tidbit.mark REPLICA IDENTITY FULL;

-- The triggers keep their state in sequences, which can be read and set at any isolation level without waiting.
-- The limit on the size of tidbit.mark, in bytes; negated once it has been reached.
CREATE SEQUENCE tidbit.room MINVALUE -9223372036854775807 START 1073741824;
-- The last transaction that left out a mark.
CREATE SEQUENCE tidbit.overflow MINVALUE 0 START 0;

-- The objects, besides the table itself, whose catalog rows a stamp covers.
CREATE TYPE tidbit.watch AS (members oid[], types oid[], functions oid[], configurations oid[]);

CREATE TABLE tidbit.proxy (
  id uuid PRIMARY KEY,
  expires timestamptz NOT NULL
) WITH (vacuum_truncate = false);

CREATE TABLE tidbit.generation (
  id uuid PRIMARY KEY,
  -- NULL in a checkpoint's row, which lasts until it expires.
  proxy uuid,
  -- Grows with each row of one proxy.
  serial bigint NOT NULL,
  relation oid NOT NULL,
  parts oid[] NOT NULL,
  -- The snapshot. It did not see the transactions that were running, nor any from the horizon on.
  horizon xid8 NOT NULL,
  running xid8[] NOT NULL,
  overflow bigint NOT NULL,
  watch tidbit.watch,
  newest_name oid,
  -- NULL in a placeholder, which only keeps marks from being pruned during a build, and in a checkpoint's row.
  stamp numeric,
  expires timestamptz,
  -- An operator asked for this checkpoint, so it is kept even when a newer one has replaced it.
  backup boolean NOT NULL DEFAULT false
) WITH (vacuum_truncate = false);
