import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readAuthFile } from '../../src/config/auth-file.js';
import { useDirectory } from '../login/front-door.js';

const path = join(useDirectory(), 'users');
const KEY = Buffer.alloc(32, 7).toString('base64');

function read(content: string | Buffer) {
  writeFileSync(path, content);
  return readAuthFile(path);
}

test('passwords and secrets are read, also as Windows saves them', async () => {
  const text = `\uFEFF; users\r\n"a ""b""" " pä#ss " # note\r\n\r\n  "bo"\t"SCRAM-SHA-256$10:c2FsdA==$${KEY}:${KEY}"`;
  for (const encoding of ['utf8', 'utf16le'] as const) {
    const users = read(Buffer.from(text, encoding));
    expect([...users].map(([name, { password }]) => [name, password?.toString()])).toEqual([
      ['a "b"', ' pä#ss '],
      ['bo', undefined],
    ]);
    expect(await users.get('bo')!.secret()).toMatchObject({ iterations: 10, salt: Buffer.from('salt') });
  }
});

test.each([
  ['bo hunter2', 'expected "user" "password or secret"'],
  ['“bo” “hunter2”', 'straight double quotes'],
  ['"bo" ""', 'expected "user"'],
  ['"ann" "hunter2"', 'user "ann" is listed twice'],
  ['"bo" "SCRAM-SHA-256$4096:hunter2"', 'the SCRAM secret is damaged'],
  [`"bo" "md5${'0'.repeat(32)}"`, 'an MD5 hash cannot check a SCRAM login'],
])('%s is refused by its line, which is not quoted', (line, message) => {
  expect(() => read(`"ann" "x"\n${line}`)).toThrow(new RegExp(`^(?!.*hunter2).*users line 2: .*${message}`));
});
