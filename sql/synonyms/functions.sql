-- What entries are looked up by: the words in lower case, without the punctuation around each. The database folds the
-- case both when loading and when searching, since its locale decides which letters have one.
CREATE OR REPLACE FUNCTION tidbit.synonym_key(words text) RETURNS text
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
  SELECT btrim(regexp_replace(lower(' ' || words COLLATE "default" || ' '),
    '[.:;!?()'']*(?:[\s,][.:;!?()'']*)+', ' ', 'g'))
$$;

-- STABLE, so that it reads the lists under the snapshot of the statement that calls it. Every piece of text goes
-- through plainto_tsquery or phraseto_tsquery, so none can act as an operator. Their notices about stop words are
-- silenced, since they would be about text that the caller did not write.
CREATE OR REPLACE FUNCTION tidbit.expand(words text, list text, config regconfig DEFAULT get_current_ts_config())
RETURNS tsquery
LANGUAGE plpgsql STABLE STRICT PARALLEL SAFE SECURITY DEFINER COST 10000
SET search_path = pg_catalog, pg_temp SET client_min_messages = warning SET jit = off AS $$
DECLARE
  -- The loader refuses longer entries.
  longest CONSTANT integer := 8;
  list_key CONSTANT text COLLATE "C" := lower(list COLLATE "default");
  -- Those at even places stood between double quotes.
  parts CONSTANT text[] COLLATE "default" := string_to_array(words COLLATE "default", '"');
  quoted boolean;
  terms text[] COLLATE "default";
  place integer;
  taken integer;
  entry text COLLATE "C";
  typed tsquery;
  alternatives text;
  conjuncts text[] := '{}';
BEGIN
  IF NOT EXISTS (SELECT FROM tidbit.synonym s WHERE s.list = list_key) THEN
    RAISE undefined_object USING MESSAGE = format('synonym list "%s" does not exist', list),
      HINT = 'Load it with "tidbit synonyms load".';
  END IF;

  FOR part IN 1 .. cardinality(parts) LOOP
    quoted := part % 2 = 0 AND part < cardinality(parts);
    terms := CASE WHEN quoted THEN ARRAY[parts[part]]
      ELSE array_remove(regexp_split_to_array(parts[part], '[\s,]+'), '') END;
    place := 1;
    WHILE place <= cardinality(terms) LOOP
      -- The longest entry that starts here. A miss leaves one term, as typed.
      FOR size IN REVERSE least(longest, cardinality(terms) - place + 1) .. 1 LOOP
        taken := size;
        entry := tidbit.synonym_key(array_to_string(terms[place : place + size - 1], ' '));
        EXIT WHEN EXISTS (SELECT FROM tidbit.synonym s WHERE s.list = list_key AND s.key = entry);
        entry := NULL;
      END LOOP;
      typed := CASE WHEN quoted THEN phraseto_tsquery(config, terms[place])
        ELSE plainto_tsquery(config, array_to_string(terms[place : place + taken - 1], ' ')) END;
      place := place + taken;

      IF entry IS NOT NULL THEN
        -- UNION drops the entries that it has seen, which ends a loop of pointers.
        WITH RECURSIVE reached (key) AS (
          SELECT entry
          UNION
          SELECT unnest((SELECT s.pointers FROM tidbit.synonym s WHERE s.list = list_key AND s.key = r.key))
          FROM reached r
        )
        SELECT string_agg(DISTINCT format('(%s)', query) COLLATE "C", '|') INTO alternatives
        FROM reached r,
          unnest((SELECT s.replacements || CASE WHEN s.key <> entry THEN ARRAY[s.word] END
                  FROM tidbit.synonym s WHERE s.list = list_key AND s.key = r.key)) replacement,
          phraseto_tsquery(config, replacement) query
        WHERE numnode(query) > 0 AND query::text <> typed::text;
        typed := typed || coalesce(alternatives, '')::tsquery;
      END IF;
      IF numnode(typed) > 0 THEN
        conjuncts := conjuncts || format('(%s)', typed);
      END IF;
    END LOOP;
  END LOOP;
  RETURN array_to_string(conjuncts, '&')::tsquery;
END $$;
