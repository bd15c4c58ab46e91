import type { GenerationId, TableFacts } from './catalog.js';
import { Confirmation } from './confirmation.js';
import type { Generation } from './generation.js';
import type { Update } from './messages.js';

/** Hands one database's generations to the main thread, and holds each until it is handed back. */
export class Publisher {
  private readonly lent = new Map<GenerationId, Generation>();
  /** What the main thread has for each table with a current generation. */
  private readonly current = new Map<number, TableFacts>();
  private readonly confirmations = new Map<number, Confirmation>();

  constructor(private readonly post: (update: Update) => void) {}

  facts(table: number): TableFacts | undefined {
    return this.current.get(table);
  }

  /** Whether memory will come free when the main thread is done with a withdrawn table. */
  draining(table: number): boolean {
    return !this.current.has(table) && [...this.lent.values()].some(({ layout }) => layout.shape.oid === table);
  }

  /** Notes that the table's current generation lacks no write that was committed before `time`. */
  confirm(table: number, time: number): void {
    this.confirmations.get(table)?.set(time);
  }

  /** @param asOf a time before the generation's snapshot */
  publish(generation: Generation, facts: TableFacts, asOf: number): void {
    const confirmation = this.confirmations.get(facts.oid) ?? new Confirmation();
    confirmation.set(asOf);
    if (!this.current.has(facts.oid)) this.post({ kind: 'confirmation', table: facts.oid, cell: confirmation.cell });
    this.confirmations.set(facts.oid, confirmation);

    const { id } = generation.row;
    const known = this.current.get(facts.oid) === facts;
    this.lent.set(id, generation.retain());
    this.current.set(facts.oid, facts);
    this.post({ kind: 'generation', table: facts.oid, id, handle: generation.state.handle, ...(!known && { facts }) });
  }

  revise(facts: TableFacts): void {
    if (this.current.get(facts.oid) === facts) return;
    this.current.set(facts.oid, facts);
    this.post({ kind: 'facts', facts });
  }

  withdraw(table: number): void {
    this.confirmations.delete(table);
    if (this.current.delete(table)) this.post({ kind: 'withdraw', table });
  }

  release(id: GenerationId): void {
    this.lent.get(id)?.release();
    this.lent.delete(id);
  }
}
