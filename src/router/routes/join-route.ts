/** The rows route for tables inside joins, subqueries, CTEs and set operations. */
import type { Filter } from '../../engine/query.js';
import { Binder } from '../../spoof/binder.js';
import { and } from '../../spoof/filters.js';
import type { JoinPlan, JoinScan, Star } from '../../spoof/plan.js';
import type { Reason } from '../../spoof/reason.js';
import { render, type Hole, type Template } from '../../spoof/template.js';
import { decodeArray } from '../../types/array.js';
import type { Field } from '../../wire/backend.js';
import { COST, directCost, hitMicros } from '../cost.js';
import type { Execution, Route } from '../execution.js';
import { Arguments } from '../session/arguments.js';
import { checkGuards, ctidAmong, dirty, unseen, veil } from './guard.js';
import { filterOf } from './scan-filter.js';
import { MAX_HITS, type Services } from './table-strategies.js';

/** Here the planner sees each ctid, and spends about as long on it as the executor does. */
const PLANNED_HIT_FACTOR = 2;
/** A star's other table is read twice more, so it must be small or narrowed by an index of its own. */
const STAR = { maxPages: 2000, maxKeys: 100_000, leastRows: 1000 };

interface Narrowing {
  star: Star;
  /** The other table's scan, if that was restricted before this one. So two stars cannot lead back to each other. */
  source?: number;
  /** A binary array, and its type. */
  keys: Buffer;
  type: number;
}

/** The rows that one scan is restricted to. */
interface Restriction {
  hits: Float64Array;
  /** For each star that narrowed it, the keys that it had. */
  stars: Narrowing[];
}

export class JoinRouter {
  /** By the number of the scan. A scan that is not worth restricting stays as the client wrote it. */
  private readonly restrictions = new Map<number, Restriction>();
  private reason: Reason = 'unsupported-value';

  constructor(
    private readonly execution: Execution,
    private readonly plan: JoinPlan,
    private readonly services: Services,
  ) {}

  async route(): Promise<Route | Reason> {
    const { execution, plan, services } = this;
    const { economical, attempt, candidate, parameters } = execution.setting;
    const budget = economical ? await services.plannerCost.micros(execution, plan, this.text(plan.select)) : Infinity;
    if (budget < 2 * COST.attempt) return 'native-index';

    const scans: { number: number; filter: Filter; matches: number }[] = [];
    for (const [number, scan] of plan.scans.entries()) {
      const { filter } = await filterOf(execution, services.dictionary, scan);
      scans.push({ number, filter, matches: execution.estimate(scan.table, filter) });
    }
    // The narrowest first, so that its keys can narrow the others.
    for (const { number, filter, matches } of scans.sort((a, b) => a.matches - b.matches)) {
      await this.restrict(number, filter, matches, budget);
    }
    if (this.restrictions.size === 0) return this.reason;

    const args = new Arguments(parameters, candidate.outline.form === 'copy');
    const sql = render(plan.rows, { literals: execution.values.literals, fill: (hole) => this.fill(hole, args) });
    const lenient = [...this.restrictions.keys()]
      .map((number) => plan.scans[number])
      .filter((scan) => this.isLate(scan));
    const delivery = {
      check: lenient.length > 0 ? checkGuards(execution, lenient) : undefined,
      repeatable: candidate.outline.repeatable,
    };
    const hits = [...this.restrictions.values()].reduce((sum, restriction) => sum + restriction.hits.length, 0);
    return { name: 'rows', sql: [sql], hits, run: () => attempt.deliver({ sql, args, reusable: false }, delivery) };
  }

  /** Whether the scan may start only after the client has got something. */
  private isLate(scan: JoinScan): boolean {
    return this.execution.isDeferred || !scan.outermost;
  }

  private async restrict(number: number, own: Filter, ownMatches: number, budget: number): Promise<void> {
    const { execution } = this;
    const { economical, state } = execution.setting;
    const scan = this.plan.scans[number];
    const stars: Restriction['stars'] = [];
    let filter = own;
    for (const star of this.isLate(scan) || (economical && ownMatches < STAR.leastRows) ? [] : scan.stars) {
      const found = await this.keysOf(scan, star);
      const array = found && decodeArray(found.keys);
      if (!found || !array) continue;
      const keys = array.items.map((bytes) => bytes && { type: array.element, bytes });
      const narrowing = new Binder(scan.table, execution.values, state.settings).bindKeys(
        scan.table.columns[star.column],
        keys,
      );
      if (narrowing.kind === 'all') continue;
      filter = and([filter, narrowing]);
      stars.push(found);
    }
    if (filter.kind === 'all') return;

    let maxHits = MAX_HITS.forced;
    this.reason = 'too-many-hits';
    if (economical) {
      const { table: facts, handle } = execution.lease(scan.table);
      const estimate = (part: Filter): number => execution.estimate(scan.table, part);
      const matches = filter === own ? ownMatches : estimate(filter);
      const direct = directCost({ summarises: false }, { facts, rows: handle.rows, filter, matches, estimate });
      const affordable = (Math.min(direct.micros, budget) - COST.attempt) / hitMicros(facts) / PLANNED_HIT_FACTOR;
      maxHits = Math.min(Math.floor(affordable), MAX_HITS.economical);
      this.reason = direct.reason;
      if (maxHits < 0 || matches > 1.5 * maxHits) return;
    }
    const hits = await execution.select(scan.table, { filter, maxHits });
    if (hits) this.restrictions.set(number, { hits: hits.ctids, stars });
  }

  /** The keys of the other table's matching rows, as an array, if they are few and compare as the column's own do. */
  private async keysOf(scan: JoinScan, star: Star): Promise<Narrowing | undefined> {
    const { execution } = this;
    const { attempt, meanings } = execution.setting;
    const { pages, readable } = meanings.get(star.name) ?? {};
    const narrowed = star.scan === undefined ? undefined : this.restrictions.get(star.scan);
    if (!readable || (narrowed ? narrowed.hits.length > STAR.maxKeys : (pages ?? Infinity) > STAR.maxPages))
      return undefined;

    const args = execution.arguments();
    const source = narrowed && star.scan;
    const collatable = scan.table.columns[star.column].facts.collation !== undefined;
    const keys = `SELECT DISTINCT ${this.text(star.key)} AS key ${this.starRows(star, source, args)} LIMIT ${STAR.maxKeys + 1}`;
    const plain = collatable ? `pg_catalog.pg_collation_for(pg_catalog.min(k.key)) IN ('"default"', '"C"')` : 'true';
    const sql =
      `SELECT COALESCE(pg_catalog.array_agg(k.key), '{}'), pg_catalog.count(*) OPERATOR(pg_catalog.<=) ${STAR.maxKeys} ` +
      `AND ${plain} FROM (${keys}) AS k`;
    const fields: Field[] = [];
    const [[array, usable]] = await attempt.ask({ sql, args, reusable: false }, { fields });
    return array && usable?.[0] === 1 ? { star, source, keys: array, type: fields[0].type } : undefined;
  }

  /** The FROM and WHERE clauses that give the other table's rows that can join. */
  private starRows(star: Star, source: number | undefined, args: Arguments): string {
    const scan = source === undefined ? undefined : this.plan.scans[source];
    const conditions = [[...star.key, ' IS NOT NULL'], ...star.conditions]
      .map((condition) => `(${this.text(condition)})${scan ? veil(scan) : ''}`)
      .join(' AND ');
    if (source === undefined || scan === undefined) return `FROM ${this.text(star.from)} WHERE ${conditions}`;
    const { hits } = this.restrictions.get(source) as Restriction;
    const ctids = unseen(`pg_catalog.array_cat(${args.ctids(hits)}, ${this.changed(source, args)})`);
    return `FROM ${this.text(star.from)} WHERE ${ctidAmong(scan, ctids)} AND ${conditions}`;
  }

  /** The scan's dirty ctids, unless a star has gained a key since it was read. */
  private changed(number: number, args: Arguments): string {
    const scan = this.plan.scans[number];
    const gained = (this.restrictions.get(number)?.stars ?? []).map(({ star, source, keys, type }) => {
      const current = `SELECT ${this.text(star.key)} ${this.starRows(star, source, args)}`;
      return `EXISTS (${current} EXCEPT SELECT pg_catalog.unnest(${args.binary(type, keys)}))`;
    });
    return dirty(this.execution, scan, args, this.isLate(scan), gained);
  }

  /**
   * The hits stay visible, so the planner knows how many rows to expect, and hashes them if it does not fetch by them.
   * The conditions that they account for are hidden in a test that it takes to be nearly always true.
   */
  private fill(hole: Hole, args: Arguments): string {
    const restriction = hole.hole === 'groups' ? undefined : this.restrictions.get(hole.scan);
    if (hole.hole === 'groups' || restriction === undefined) return '';
    const scan = this.plan.scans[hole.scan];
    if (hole.hole === 'restriction') {
      // The guard comes first, so that it has run before any row is let by.
      const [changed, found] = [unseen(this.changed(hole.scan, args)), args.ctids(restriction.hits)];
      return `(${ctidAmong(scan, changed)} OR ${ctidAmong(scan, found)}) AND `;
    }
    if (scan.table.description.partitions > 0) return '';
    return hole.hole === 'open' ? '(CASE WHEN ' : ' THEN true END IS NOT NULL)';
  }

  private text(template: Template): string {
    return render(template, this.execution.values);
  }
}
