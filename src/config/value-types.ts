/** The kinds of value that a setting can have. Each is read from text, wherever the setting was given. */
import { resolve } from 'node:path';
import { formatListenAddress, type ListenAddress } from '../wire/login/bind.js';
import { socketPath } from '../wire/login/server-address.js';
import { ConfigError } from './config-error.js';

export const DEFAULT_PORT = 6543;

const HOST_AND_PORT = /^(?:(?:\[([\da-f:.]+)\]|([^:]+)):)?(\d+)$/i;

export interface ValueType<T> {
  /** What `--help` calls the value. A switch has none. */
  placeholder?: string;
  /** Relative paths start from `directory`. */
  parse(text: string, directory: string): T;
  /** The value as it may be shown: without secrets. */
  format(value: T): string;
  /** Takes several values: from a repeated flag, a TOML array, or text with commas. */
  many?: boolean;
}

export function invalid(text: string, expected: string): never {
  throw new ConfigError(`invalid value ${JSON.stringify(text)}: expected ${expected}`);
}

export const text: ValueType<string> = { placeholder: 'text', parse: (value) => value, format: String };

export const secret: ValueType<string> = { ...text, format: () => '***' };

/** A secret that fits in an HTTP header, and is too long to guess. The message must not quote it. */
export const token: ValueType<string> = {
  ...secret,
  parse(value) {
    if (/^[!-~]{16,}$/.test(value)) return value;
    throw new ConfigError('expected at least 16 ASCII characters without spaces, as from `openssl rand -hex 16`');
  },
};

export const path: ValueType<string> = {
  placeholder: 'path',
  parse: (value, directory) => resolve(directory, value),
  format: String,
};

export const flag: ValueType<boolean> = {
  parse(value) {
    if (/^(on|true|yes|1)$/i.test(value)) return true;
    return /^(off|false|no|0)$/i.test(value) ? false : invalid(value, 'true or false');
  },
  format: String,
};

export function oneOf<const T extends string>(choices: readonly T[]): ValueType<T> {
  return {
    placeholder: choices.join('|'),
    parse: (value) => choices.find((choice) => choice === value.toLowerCase()) ?? invalid(value, choices.join(', ')),
    format: String,
  };
}

export function integer(min: number, max: number): ValueType<number> {
  return {
    placeholder: 'n',
    parse: (value) =>
      /^\d+$/.test(value) && Number(value) >= min && Number(value) <= max
        ? Number(value)
        : invalid(value, `a whole number from ${min} to ${max}`),
    format: String,
  };
}

export const fraction: ValueType<number> = {
  placeholder: '0..1',
  parse: (value) =>
    /^[\d.][\d.e-]*$/.test(value) && Number(value) <= 1 ? Number(value) : invalid(value, 'a number from 0 to 1'),
  format: String,
};

export const permissions: ValueType<number> = {
  placeholder: 'octal',
  parse: (value) => (/^0[0-7]{3}$/.test(value) ? parseInt(value, 8) : invalid(value, 'an octal mode such as "0770"')),
  format: (mode) => mode.toString(8).padStart(4, '0'),
};

/** A number and one of `units`, which go from small to large. Only zero needs no unit. */
function quantity(placeholder: string, units: Record<string, number>, min: string, max: string): ValueType<number> {
  const factors = Object.entries(units);
  const read = (value: string): number => {
    const [, digits, unit] = /^(\d+(?:\.\d+)?)\s*([a-z]*)$/.exec(value.toLowerCase().replace(/ib$/, 'b')) ?? [];
    const factor = Number(digits) === 0 && !unit ? 0 : factors.find(([name]) => name.toLowerCase() === unit)?.[1];
    if (factor === undefined) invalid(value, `a number with a unit (${Object.keys(units).join(', ')})`);
    return Math.round(Number(digits) * factor);
  };
  return {
    placeholder,
    parse(value) {
      const amount = read(value);
      return amount >= read(min) && amount <= read(max) ? amount : invalid(value, `${min} to ${max}`);
    },
    format(amount) {
      const [unit, factor] = factors.findLast(([, size]) => amount > 0 && amount % size === 0) ?? factors[0];
      return `${amount / factor}${unit}`;
    },
  };
}

/** In bytes. As in Postgres, a kB has 1024. */
export function size(min: string, max: string): ValueType<number> {
  return quantity('size', { B: 1, kB: 2 ** 10, MB: 2 ** 20, GB: 2 ** 30, TB: 2 ** 40 }, min, max);
}

/** In milliseconds. The upper limit is what a timer can count. */
export function duration(min: string, max = '24d'): ValueType<number> {
  return quantity('time', { ms: 1, s: 1000, min: 60_000, h: 3_600_000, d: 86_400_000 }, min, max);
}

/** `HOST:PORT`, a port on loopback, or a socket's directory with an optional `:PORT`, which makes its name. */
export const listenAddress: ValueType<ListenAddress> = {
  placeholder: 'address',
  parse(value, directory) {
    const [, ipv6, host, digits] = HOST_AND_PORT.exec(value) ?? [];
    const port = Number(digits ?? DEFAULT_PORT);
    if (/^\.{0,2}\//.test(value) && port <= 65535) {
      const place = resolve(directory, host ?? value);
      return { path: /\/\.s\.PGSQL\.\d+$/.test(place) ? place : socketPath(place, port) };
    }
    if (!digits || port > 65535) invalid(value, 'HOST:PORT, a port, or the directory for a Unix socket');
    return { host: ipv6 ?? host ?? '127.0.0.1', port };
  },
  format: formatListenAddress,
};

/** `HOST:PORT`, or a port on loopback. */
export const tcpAddress: ValueType<{ host: string; port: number }> = {
  placeholder: 'address',
  parse(value) {
    const [, ipv6, host, digits] = HOST_AND_PORT.exec(value) ?? [];
    if (!digits || Number(digits) > 65535 || host?.includes('/')) invalid(value, 'HOST:PORT, or a port');
    return { host: ipv6 ?? host ?? '127.0.0.1', port: Number(digits) };
  },
  format: formatListenAddress,
};

/** Commas divide the items, except inside double quotes, as in the names of tables. */
export function listOf<T>(item: ValueType<T>): ValueType<T[]> {
  return {
    placeholder: `${item.placeholder},…`,
    many: true,
    parse(value, directory) {
      if (value.split('"').length % 2 === 0) invalid(value, 'a closing quote');
      const items = (value.match(/(?:"[^"]*"|[^,])+/g) ?? []).map((part) => part.trim()).filter(Boolean);
      return items.map((part) => item.parse(part, directory));
    },
    format: (values) => values.map((value) => item.format(value)).join(','),
  };
}
