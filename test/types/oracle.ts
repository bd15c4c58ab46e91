import type pg from 'pg';
import { afterAll, beforeAll } from 'vitest';
import type { TypeFacts } from '../../src/types/column-type.js';
import { createDatabase, type Database } from '../support/database.js';

export const SEED = 20011;

/** A value as Postgres has it. `text` has one character a byte. */
export interface Value {
  type: number;
  bytes: Buffer;
  text: string;
}

export function asBytes(text: string): string {
  return Buffer.from(text).toString('latin1');
}

/** Postgres's own answers about types. */
export class Oracle {
  client!: pg.Client;

  async rows(sql: string, values?: unknown[]): Promise<string[][]> {
    return (await this.client.query({ text: sql, values, rowMode: 'array' })).rows;
  }

  async set(timeZone: string, dateStyle = 'ISO, MDY') {
    const sql = `SELECT set_config('TimeZone', $1, false), set_config('DateStyle', $2, false)`;
    const [reported] = await this.rows(sql, [timeZone, dateStyle]);
    return { timeZone: reported[0], dateStyle: reported[1] };
  }

  /** Makes a table `(id, v)` of those `texts` that are valid for the type, and returns its values by id. */
  async table(name: string, type: string, texts: string[]): Promise<Value[]> {
    await this.client.query(`DROP TABLE IF EXISTS ${name}; CREATE TABLE ${name} (id serial, v ${type})`);
    await this.client.query('CALL fill($1, $2)', [name, texts]);
    return this.values(name);
  }

  async values(table: string): Promise<Value[]> {
    const rows = await this.rows(`SELECT encode(record_send(ROW(v)), 'hex'), v FROM ${table} ORDER BY id`);
    return rows.map(([record, text]) => toValue(record, text));
  }

  /** The value of an expression, or `undefined` if that is an error. */
  async evaluate(expression: string, values?: unknown[]): Promise<Value | undefined> {
    const sql = `SELECT encode(record_send(ROW(v)), 'hex'), v FROM (SELECT ${expression}) AS t (v)`;
    try {
      const [[record, text]] = await this.rows(sql, values);
      return toValue(record, text);
    } catch (error) {
      if (!(error as pg.DatabaseError).code?.startsWith('22')) throw error;
      return undefined;
    }
  }

  /** The facts of the table's column `v`. */
  async facts(table: string): Promise<TypeFacts> {
    const [[oid, name, sql, modifier, collation, deterministic]] = await this.rows(
      `SELECT t.oid, CASE typtype WHEN 'e' THEN 'anyenum' ELSE typname END, t.oid::regtype, atttypmod,
              collname, collisdeterministic
       FROM pg_attribute JOIN pg_type t ON t.oid = atttypid LEFT JOIN pg_collation c ON c.oid = attcollation
       WHERE attrelid = $1::regclass AND attname = 'v'`,
      [table],
    );
    const facts: TypeFacts = { oid: Number(oid), name, sql, modifier: Number(modifier) };
    if (collation) {
      facts.collation = { sql: collation, deterministic: deterministic === 't', bytewise: collation === 'default' };
    }
    return facts;
  }
}

/** A record of one field is its count of fields, then the field's type, length and binary format. */
function toValue(hex: string, text: string): Value {
  const record = Buffer.from(hex, 'hex');
  return { type: record.readUInt32BE(4), bytes: record.subarray(12), text: asBytes(text) };
}

export function useOracle(): Oracle {
  const oracle = new Oracle();
  let database: Database;
  beforeAll(async () => {
    database = await createDatabase();
    oracle.client = await database.connect();
    await oracle.client.query(`
      CREATE EXTENSION citext;
      CREATE TYPE mood AS ENUM ('sad', 'ok', 'happy', 'émerveillé', '');
      CREATE COLLATION caseless (provider = icu, locale = '@colStrength=secondary', deterministic = false);
      CREATE PROCEDURE fill(target regclass, texts text[]) LANGUAGE plpgsql AS $$
      DECLARE
        item text;
      BEGIN
        FOREACH item IN ARRAY texts LOOP
          BEGIN
            EXECUTE format('INSERT INTO %s (v) VALUES (%L)', target, item);
          EXCEPTION WHEN data_exception THEN NULL;
          END;
        END LOOP;
      END $$`);
  });
  afterAll(() => database.drop());
  return oracle;
}
