-- One entry of a list of synonyms. Only the schema's owner may touch the table; others use tidbit.expand().
CREATE TABLE tidbit.synonym (
  -- In lower case.
  list text COLLATE "C",
  -- tidbit.synonym_key(word).
  key text COLLATE "C",
  word text NOT NULL,
  replacements text[] NOT NULL,
  -- The keys of other entries of the list.
  pointers text[] COLLATE "C" NOT NULL,
  comment text,
  -- Also the replica identity, without which a FOR ALL TABLES publication would make a second load fail.
  PRIMARY KEY (list, key)
) WITH (vacuum_truncate = false);
