import { LRUCache } from 'lru-cache';

/** The statements that the proxy keeps prepared on one server connection. */
const CAPACITY = 64;

/** Names come from a fixed set, and each Parse follows a Close of its name, so the server can never hold more. */
export class OwnStatements {
  private free: string[] = [];
  private names?: LRUCache<string, string>;

  /** The statement's name, and whether it has yet to be parsed. */
  nameOf(key: string): { name: string; isNew: boolean } {
    const names = (this.names ??= this.create());
    const known = names.get(key);
    if (known !== undefined) return { name: known, isNew: false };
    if (this.free.length === 0) names.pop();
    const name = this.free.pop() as string;
    names.set(key, name);
    return { name, isNew: true };
  }

  forget(key: string): void {
    this.names?.delete(key);
  }

  clear(): void {
    this.names?.clear();
  }

  private create(): LRUCache<string, string> {
    this.free = Array.from({ length: CAPACITY }, (_, number) => `tidbit ${CAPACITY - number}`);
    return new LRUCache({ max: CAPACITY, dispose: (name) => this.free.push(name) });
  }
}
