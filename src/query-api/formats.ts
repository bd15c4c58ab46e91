/** The formats of a response. Each value is the text that Postgres sent, or NULL. */
import Negotiator from 'negotiator';
import { HttpError, type Failure } from './failure.js';

export interface Column {
  name: string;
  type: string;
}

export type Row = (string | null)[];

/** The pieces of one result's document. */
export interface Document {
  head: string;
  row(values: Row, index: number): string;
  tail(rows: number): string;
  /** Stands in place of the tail. It says why, and leaves a document that no parser accepts. */
  broken(error: Failure['error']): string;
}

export interface Format {
  contentType: string;
  document: (columns: Column[]) => Document;
}

function json(columns: Column[]): Document {
  return {
    head: `{"columns":${JSON.stringify(columns)},"rows":[`,
    row: (values, index) => `${index > 0 ? ',' : ''}\n${JSON.stringify(values)}`,
    tail: (rows) => `\n],"rowCount":${rows}}\n`,
    broken: (error) => `\n],"error":${JSON.stringify(error)}\n`,
  };
}

function csv(columns: Column[]): Document {
  const line = (values: Row): string => `${values.map(csvField).join(',')}\r\n`;
  return {
    head: line(columns.map(({ name }) => name)),
    row: line,
    tail: () => '',
    broken: ({ code, message }) => `"ERROR ${code}: ${message.replace(/["\r\n]/g, ' ')}`,
  };
}

/** Quotes that the value already starts with count too, so that the added one can always be told from them. */
const FORMULA = /^'*(?:[\t\r\n]|\s*[=+\-@＝＋－＠])/;
const NEGATIVE_NUMBER = /^-\d+(?:\.\d+)?(?:e[+-]\d+)?$/;

/** As in COPY, NULL is an empty field, and the empty string is a pair of quotes. */
function csvField(value: string | null): string {
  if (value === null) return '';
  const text = FORMULA.test(value) && !NEGATIVE_NUMBER.test(value) ? `'${value}` : value;
  // Some spreadsheets divide at semicolons and tabs, and `\.` ends the input of COPY.
  return /^$|^\\\.$|[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

function xml(columns: Column[]): Document {
  const described = columns.map(({ name, type }) => `<column name="${escapeXml(name)}" type="${type}"/>`);
  const tags = columns.map(({ name }) => `<value column="${escapeXml(name)}"`);
  return {
    head: `<?xml version="1.0" encoding="UTF-8"?>\n<result>\n<columns>${described.join('')}</columns>\n`,
    row: (values) => `<row>${values.map((value, index) => tags[index] + xmlValue(value)).join('')}</row>\n`,
    tail: () => '</result>\n',
    broken: ({ code, message }) => `<error code="${escapeXml(code)}">${escapeXml(message)}</error>\n`,
  };
}

/** XML 1.0 has no way to write these, not even by number. */
const NOT_XML = /[^\t\n\r -\uD7FF\uE000-\uFFFD\u{10000}-\u{10FFFF}]/gu;
const ENTITIES: Record<string, string> = { '&': '&amp;', '<': '&lt;', '>': '&gt;', '"': '&quot;' };

/** The rest of a value's element, from its further attributes on. */
function xmlValue(value: string | null): string {
  if (value === null) return ' null="true"/>';
  if (value.search(NOT_XML) < 0) return `>${escapeXml(value)}</value>`;
  return ` encoding="base64">${Buffer.from(value).toString('base64')}</value>`;
}

/** Parsers would change line ends and tabs that are not written by number. */
function escapeXml(text: string): string {
  return text.replace(NOT_XML, '\uFFFD').replace(/[&<>"\t\n\r]/g, (one) => ENTITIES[one] ?? `&#${one.charCodeAt(0)};`);
}

/** In order of preference. */
const FORMATS: Format[] = [
  { contentType: 'application/json; charset=utf-8', document: json },
  { contentType: 'text/csv; charset=utf-8; header=present', document: csv },
  { contentType: 'application/xml; charset=utf-8', document: xml },
  { contentType: 'text/xml; charset=utf-8', document: xml },
];

export function negotiate(accept: string | undefined): Format {
  const offers = FORMATS.map(({ contentType }) => contentType);
  const chosen = new Negotiator({ headers: { accept: accept || '*/*' } }).mediaType(offers);
  if (chosen) return FORMATS[offers.indexOf(chosen)];
  throw new HttpError(406, '0A000', 'the formats are application/json, text/csv and application/xml');
}
