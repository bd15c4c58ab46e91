/** Reads a file of synonyms, whether it was typed or saved from a spreadsheet. */
import { CsvError, parse } from 'csv-parse/sync';
import { at, ConfigError } from '../config/config-error.js';
import { readTextFile } from '../config/text-file.js';

export interface Entry {
  /** The file and line, for messages. */
  place: string;
  list: string;
  word: string;
  replacements: string[];
  /** The words of other entries. */
  pointers: string[];
  comment: string;
}

interface Line {
  number: number;
  cells: string[];
}

/** What a header may call the list, the word, the replacements and the comment. */
const HEADINGS = [/^list( name)?$/i, /^(word|term)$/i, /^(replacement|synonym)s?$/i, /^(comment|note)s?$/i];
/** `tidbit.expand` looks no further ahead than this. */
const MAX_WORDS = 8;
/** Keeps a list's name and a word within an index entry. */
const MAX_LENGTH = 250;

export function readSynonymFile(path: string): Entry[] {
  // Excel may name the delimiter in a first line. The header shows it just as well.
  const text = readTextFile(path)
    .normalize()
    .replace(/^"?sep=."?$/im, '');
  const lines = split(path, text, delimiterOf(text));
  const header = lines.find(({ cells }) => isHeader(cells));
  const columns = HEADINGS.map((heading, index) => header?.cells.findIndex((cell) => heading.test(cell)) ?? index);
  const width = header?.cells.length ?? HEADINGS.length;
  const isTitle = ({ number, cells }: Line): boolean => number < (header?.number ?? 0) && cells.length === 1;

  const entries = lines
    .filter((line) => !isTitle(line) && line.cells.join() !== header?.cells.join())
    .map(({ number, cells }) => {
      const place = `${path} line ${number}`;
      return at(place, () => {
        checkCells(cells, width);
        return { place, ...entryOf(columns.map((column) => cells[column] ?? '')) };
      });
    });
  if (entries.length === 0) throw new ConfigError(`${path}: the file has no entries`);
  return entries;
}

function isHeader(cells: string[]): boolean {
  return HEADINGS.slice(0, 3).every((heading) => cells.some((cell) => heading.test(cell)));
}

/** Only a header can show that commas or semicolons divide the columns, since commas also divide replacements. */
function delimiterOf(text: string): string {
  const lines = text.replaceAll('"', '').split('\n', 20);
  const divides = (delimiter: string): boolean =>
    lines.some((line) => isHeader(line.split(delimiter).map((cell) => cell.trim())));
  return [',', ';'].find(divides) ?? '\t';
}

/** The lines that are neither blank nor comments, without their empty cells at the end. */
function split(path: string, text: string, delimiter: string): Line[] {
  const lines: Line[] = [];
  let number = 1;
  try {
    parse(text.replace(/^ *#.*$/gm, ''), {
      delimiter,
      record_delimiter: '\n',
      // A cell that somebody typed may start with a quoted phrase, and go on after it.
      relax_quotes: true,
      relax_column_count: true,
      on_record: (record: string[], context) => {
        const cells = record.map((cell) => cell.trim());
        while (cells.at(-1) === '') cells.pop();
        if (cells.length > 0 && !cells[0].startsWith('#')) lines.push({ number, cells });
        number = context.lines + 1;
        return null;
      },
    });
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    throw new ConfigError(`${path} line ${number}: a double quote is not closed`);
  }
  return lines;
}

function checkCells(cells: string[], width: number): void {
  if (cells.length === 1) {
    throw new ConfigError(
      'expected a list, a word and replacements, with tabs between them ' +
        '(or with commas or semicolons, under a header such as list,word,replacements)',
    );
  }
  // Otherwise a stray quote would swallow the lines up to the next one.
  if (cells.some((cell) => cell.includes('\t'))) {
    throw new ConfigError('a cell holds a tab; is a double quote not closed?');
  }
  if (cells.length > width) {
    throw new ConfigError(`expected at most ${width} columns, but there is also ${JSON.stringify(cells.at(-1))}`);
  }
}

function entryOf([list, word, replacements, comment]: string[]): Omit<Entry, 'place'> {
  // A phrase holds no comma, so "a, b" is two replacements in a spreadsheet's quotes and cannot be anything else.
  const items = replacements
    .split(',')
    .map((item) => item.trim())
    .filter(Boolean);
  if (items.length === 0) throw new ConfigError('the replacements are missing');
  const entry = {
    list: phraseOf(list, 'list'),
    word: phraseOf(word, 'word'),
    replacements: items.filter((item) => !item.startsWith('>')).map((item) => phraseOf(item, 'replacement')),
    pointers: items.filter((item) => item.startsWith('>')).map((item) => phraseOf(item.slice(1).trim(), 'pointer')),
    comment,
  };
  if (entry.word.split(' ').length > MAX_WORDS) {
    throw new ConfigError(`${JSON.stringify(entry.word)} has more than ${MAX_WORDS} words`);
  }
  return entry;
}

/** One word or phrase, without its quotes. Spreadsheets curl them as they are typed. */
function phraseOf(text: string, what: string): string {
  const [, quoted] = /^["“„](.*)["”“]$/s.exec(text) ?? [];
  const phrase = (quoted ?? text).trim();
  const refuse = (fault: string): never => {
    throw new ConfigError(`the ${what} ${JSON.stringify(text.slice(0, 60))} ${fault}`);
  };
  if (phrase === '') throw new ConfigError(`a ${what} is missing`);
  if (/["“”„]/.test(phrase)) refuse('has a stray double quote; quote a whole phrase, with no comma inside');
  if (phrase.includes(',')) refuse('holds a comma; give each its own line');
  if (quoted === undefined && /[;|>\n]/.test(phrase)) {
    refuse('holds ";", "|", ">" or a line break; divide replacements with commas, or put a phrase in double quotes');
  }
  if (phrase.length > MAX_LENGTH) refuse(`is longer than ${MAX_LENGTH} characters`);
  return phrase.replace(/\s+/g, ' ');
}
