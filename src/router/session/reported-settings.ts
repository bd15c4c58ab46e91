import type { ValueSettings } from '../../types/column-type.js';

/** The settings that the server reports by itself. It does so only just before a ReadyForQuery. */
export class ReportedSettings implements ValueSettings {
  timeZone = '';
  dateStyle = '';
  /** Text goes both ways as it is in the index. */
  isUtf8 = false;
  standardStrings = true;
  isStandby = false;
  /** Equal whenever a string constant means the same. */
  literalKey = '';

  constructor(private readonly values: Map<string, string>) {
    this.derive();
  }

  report(name: string, value: string): void {
    this.values.set(name, value);
    this.derive();
  }

  private derive(): void {
    const get = (name: string): string => this.values.get(name) ?? '';
    const [client, server] = [get('client_encoding'), get('server_encoding')];
    this.timeZone = get('TimeZone');
    this.dateStyle = get('DateStyle');
    // SQL_ASCII, which psql asks for in the C locale, turns conversion off.
    this.isUtf8 = client === 'UTF8' || (client === 'SQL_ASCII' && (server === 'UTF8' || server === 'SQL_ASCII'));
    this.standardStrings = get('standard_conforming_strings') === 'on';
    this.isStandby = get('in_hot_standby') === 'on';
    this.literalKey = [this.timeZone, this.dateStyle, get('IntervalStyle'), this.standardStrings, client].join('\0');
  }
}
