/** The words of the subset that is translated. docs/query-api.md lists the same. */
import type { Dialect } from './scanner.js';

const words = (text: string): string[] => text.trim().split(/\s+/);
/** `name` keeps its name, and `name=other` takes Postgres's. */
const renames = (text: string): Map<string, string> =>
  new Map(words(text).map((entry) => [entry.split('=')[0].toUpperCase(), entry.split('=').at(-1)!]));

export const KEYWORDS = new Set(
  words(`SELECT DISTINCT AS FROM JOIN INNER LEFT RIGHT FULL OUTER CROSS ON USING WHERE GROUP BY HAVING ORDER ASC DESC
    AND OR NOT IS NULL TRUE FALSE IN BETWEEN LIKE ESCAPE EXISTS CASE WHEN THEN ELSE END LIMIT OFFSET FETCH`),
);

const NEVER = `INSERT UPDATE DELETE MERGE CREATE ALTER DROP TRUNCATE GRANT SET CALL EXEC EXECUTE DECLARE WITH INTO FOR UNION
  INTERSECT EXCEPT OVER NATURAL LATERAL COLLATE ALL ANY SOME VALUES TABLESAMPLE CURRENT_USER SESSION_USER CURRENT_TIME`;

/** Keywords beyond the subset. As mere names they could pass for aliases, and change what a statement means. */
export const REFUSED: Record<Dialect, Set<string>> = {
  mysql: new Set(
    words(`${NEVER} XOR DIV MOD REGEXP RLIKE SOUNDS INTERVAL BINARY STRAIGHT_JOIN DISTINCTROW HIGH_PRIORITY USE FORCE
      IGNORE LOCK PARTITION WINDOW SQL_CALC_FOUND_ROWS SQL_NO_CACHE DUAL`),
  ),
  transactsql: new Set(words(`${NEVER} APPLY PIVOT UNPIVOT OPTION PERCENT USER SYSTEM_USER`)),
  db2: new Set(words(`${NEVER} CONCAT CURRENT MINUS NULLS OPTIMIZE ISNULL NOTNULL USER`)),
};

/** In Db2 one of these after a number makes it a span of time. */
export const DURATION = /^(YEAR|MONTH|DAY|HOUR|MINUTE|SECOND|MICROSECOND)S?$/;

const EVERYWHERE = 'count sum avg min max coalesce nullif abs round floor ceiling lower upper replace ltrim rtrim';

export const FUNCTIONS: Record<Dialect, Map<string, string>> = {
  mysql: renames(`${EVERYWHERE} ifnull=coalesce lcase=lower ucase=upper ceil char_length now`),
  transactsql: renames(`${EVERYWHERE} isnull=coalesce count_big=count getdate=now`),
  db2: renames(`${EVERYWHERE} nvl=coalesce value=coalesce lcase=lower ucase=upper ceil count_big=count`),
};

const TYPES = 'smallint int integer bigint decimal numeric real varchar date time';

/** The targets of CAST. */
export const CAST_TYPES: Record<Dialect, Map<string, string>> = {
  mysql: renames('signed=bigint decimal double=float8 char=varchar date time datetime=timestamp'),
  transactsql: renames(`${TYPES} float nvarchar=varchar datetime=timestamp datetime2=timestamp`),
  db2: renames(`${TYPES} double=float8 timestamp`),
};
