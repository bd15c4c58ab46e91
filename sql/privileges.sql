-- Everyone may call the functions, which check their callers or run as them. Only the owner may touch the tables,
-- whatever ALTER DEFAULT PRIVILEGES would have granted.

DO $$
DECLARE
  grantee text;
BEGIN
  FOR grantee IN
    SELECT DISTINCT CASE acl.grantee WHEN 0 THEN 'PUBLIC' ELSE acl.grantee::regrole::text END
    FROM pg_namespace n LEFT JOIN pg_class c ON c.relnamespace = n.oid,
      LATERAL (SELECT * FROM aclexplode(n.nspacl) UNION ALL SELECT * FROM aclexplode(c.relacl)) acl
    WHERE n.nspname = 'tidbit' AND acl.grantee <> n.nspowner
  LOOP
    EXECUTE format('REVOKE ALL ON SCHEMA tidbit FROM %s CASCADE', grantee);
    EXECUTE format('REVOKE ALL ON ALL TABLES IN SCHEMA tidbit FROM %s CASCADE', grantee);
    EXECUTE format('REVOKE ALL ON ALL SEQUENCES IN SCHEMA tidbit FROM %s CASCADE', grantee);
  END LOOP;
END $$;

GRANT USAGE ON SCHEMA tidbit TO PUBLIC;
GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA tidbit TO PUBLIC;
GRANT SELECT ON tidbit.indexes TO PUBLIC;
