import type { Agent } from '../agent/agent.js';
import type { TableFacts } from '../agent/catalog.js';
import { Analyser } from '../spoof/analyser.js';
import { Functions } from '../spoof/functions.js';
import { IndexedTable } from '../spoof/indexed-table.js';
import type { TableName } from '../spoof/outline.js';
import { toBytes } from '../spoof/text.js';

/** What follows from one version of the agent's catalog. */
interface Lexicon {
  agentVersion: number;
  analyser: Analyser;
  oids: Set<number>;
  tableNames: Set<string>;
  indexNames: Set<string>;
  /** Matches wherever SQL may name an indexed table. */
  mentions?: RegExp;
}

/** The agent's catalog, in the forms that statements are checked against. */
export class Catalog {
  private lexicon: Lexicon;
  private changes = 0;
  /** Names that some transaction has given to an index, which the agent may not have seen yet. */
  private readonly announced: string[] = [];
  private readonly tables = new WeakMap<TableFacts, IndexedTable>();

  constructor(readonly agent: Agent) {
    this.lexicon = lexiconOf(agent);
  }

  /** What is known of a statement's text holds while this stays the same. */
  get version(): number {
    return this.agent.catalogVersion + this.changes;
  }

  get analyser(): Analyser {
    return this.current.analyser;
  }

  /** Never false for SQL that names an indexed table in the usual way, and far cheaper than parsing. */
  mayNameTable(sql: string): boolean {
    return this.current.mentions?.test(sql) ?? false;
  }

  mayBeIndexed({ name }: TableName): boolean {
    return this.current.tableNames.has(name);
  }

  isIndexed(oid: number): boolean {
    return this.current.oids.has(oid);
  }

  get hasIndexes(): boolean {
    return this.current.indexNames.size > 0 || this.announced.length > 0;
  }

  readonly isIndexName = (name: string): boolean => this.current.indexNames.has(name) || this.announced.includes(name);

  /** Counts a name as an index's until the returned function is called. */
  announce(name: string): () => void {
    this.announced.push(name);
    this.changes++;
    return () => {
      this.announced.splice(this.announced.indexOf(name), 1);
      this.changes++;
    };
  }

  tableOf(facts: TableFacts): IndexedTable {
    let table = this.tables.get(facts);
    if (table === undefined) this.tables.set(facts, (table = new IndexedTable(facts)));
    return table;
  }

  private get current(): Lexicon {
    if (this.lexicon.agentVersion !== this.agent.catalogVersion) this.lexicon = lexiconOf(this.agent);
    return this.lexicon;
  }
}

function lexiconOf({ catalogVersion, indexes, names }: Agent): Lexicon {
  const tableNames = new Set(indexes.map(({ table }) => table));
  const spellings = [...tableNames].map((name) =>
    toBytes(name.replaceAll('"', '""')).replace(/[^\w\x80-\xff]/g, '\\$&'),
  );
  return {
    agentVersion: catalogVersion,
    analyser: new Analyser(new Functions(names)),
    oids: new Set(indexes.map(({ tableOid }) => tableOid)),
    tableNames,
    indexNames: new Set(indexes.map(({ name }) => name)),
    mentions: spellings.length > 0 ? new RegExp(`(?<!\\w)(?:${spellings.join('|')})(?!\\w)`, 'i') : undefined,
  };
}
