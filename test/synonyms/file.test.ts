import { expect, test } from 'vitest';
import { readSynonymFile } from '../../src/synonyms/synonym-file.js';
import { useListFile } from './lists.js';

const { save } = useListFile();
const read = (content: string | Buffer) => readSynonymFile(save(content)).map((entry) => ({ ...entry, place: '' }));

const TYPED = 'shop\tsofa\t"love seat", canapé, >arm chair\tsay "so"\nshop\tarm chair\tstool, seat\n';
const SAVED = 'shop\tsofa\t"""love seat"", canapé, >arm chair"\t"say ""so"""\nshop\tarm chair\t"stool, seat"\t\n';
const HEADER = 'List\tWord\tReplacements\tComment\n';

test.each<[string, string | Buffer]>([
  ['typed', TYPED],
  ['quoted by a spreadsheet', SAVED],
  ['with a mark and CRLF', `\uFEFF${SAVED.replaceAll('\n', '\r\n')}`],
  ['in UTF-16', Buffer.from(`\uFEFF${HEADER}${SAVED}`, 'utf16le')],
  ['with decomposed accents', TYPED.normalize('NFD')],
  ['with curly quotes', TYPED.replace('"love seat"', '“love seat”')],
  ['with padding', `\n# a "remark\n${TYPED.replaceAll('\n', '\t\t\n\t\t\t\n').replace('stool,', ' stool ,,')}`],
  ['with a title and a repeated header', `Synonyms\t\t\n${HEADER}${SAVED}${HEADER}`],
  ['with commas', (HEADER + SAVED).replaceAll('\t', ',')],
  ['with semicolons', `sep=;\n${(HEADER + SAVED).replaceAll('\t', ';')}`],
  [
    'with other columns',
    'id\tcomment\tword\tlist\treplacements\n1\tsay "so"\tsofa\tshop\tlove seat,canapé,>"arm chair"\n' +
      '2\t\t"arm chair"\t"shop"\t"stool,\nseat"',
  ],
])('a file %s', (_name, content) => {
  const common = { place: '', list: 'shop' };
  expect(read(content)).toEqual([
    { ...common, word: 'sofa', replacements: ['love seat', 'canapé'], pointers: ['arm chair'], comment: 'say "so"' },
    { ...common, word: 'arm chair', replacements: ['stool', 'seat'], pointers: [], comment: '' },
  ]);
});

test.each([
  ['a,b,c', 'with tabs between them'],
  ['a\tb', 'the replacements are missing'],
  ['\tb\tc', 'a list is missing'],
  ['a\tb\tc, >', 'a pointer is missing'],
  ['a\tb\tc\td\te', 'at most 4 columns, but there is also "e"'],
  ['a\tb\t"c, d', 'a double quote is not closed'],
  ['a\tb\tc\t"unsure\na\td\te\t12"', 'a cell holds a tab'],
  ['a\tb\tc, "d, e"', 'stray double quote'],
  ['a\tb\tc; d', 'divide replacements with commas'],
  ['a\tb\tc >d', 'divide replacements with commas'],
  ['a\tb\t"c\nd"', 'divide replacements with commas'],
  ['a\tb, c\td', 'give each its own line'],
  [`a\t${'b '.repeat(9)}\tc`, 'more than 8 words'],
  [`a\t${'b'.repeat(251)}\tc`, 'longer than 250'],
  ['a\tcafé\tc', 'not UTF-8'],
])('the line %j is named', (line, message) => {
  const content = Buffer.from(`a\tx\ty\t"two\nlines"\n\n${line}\na\tz\ty\n`, 'latin1');
  expect(() => read(content)).toThrow(new RegExp(`synonyms.tsv line 4: .*${message}`));
});

test('a file without entries is refused', () => {
  expect(() => read(HEADER)).toThrow('the file has no entries');
});
