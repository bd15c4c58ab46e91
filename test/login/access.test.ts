import { expect, test } from 'vitest';
import { checkPasswordless, isLoopback } from '../../src/wire/login/access.js';

test('loopback addresses are known in all their spellings', () => {
  const loopback = ['127.0.0.1', '127.9.9.9', '::1', '::ffff:127.0.0.1'];
  const others = ['10.0.0.1', '128.0.0.1', '::ffff:10.0.0.1', '::', 'fe80::1%eth0', undefined];
  expect([...loopback, ...others].filter(isLoopback)).toEqual(loopback);
});

const SERVERS = {
  tcp: { host: 'db', pem: {} },
  socket: { host: '/run', pem: {} },
  certificate: { host: 'db', pem: { cert: '…' } },
};
const LOCAL = ['private-socket', 'socket', 'loopback'];

test.each([
  ['never', 'tcp', []],
  ['auto', 'tcp', LOCAL],
  ['auto', 'socket', ['private-socket']],
  ['auto', 'certificate', ['private-socket']],
  ['local', 'socket', LOCAL],
  ['always', 'certificate', [...LOCAL, 'remote']],
])('passwordless=%s with a server reached by %s admits %j', (passwordless, server, expected) => {
  const admitted = [...LOCAL, 'remote'].filter((origin) => {
    try {
      checkPasswordless({ passwordless }, origin, SERVERS[server], 'ann');
      return true;
    } catch (error) {
      expect(error).toMatchObject({ code: '28000', extra: { hint: expect.stringContaining('set passwordless to') } });
      return false;
    }
  });
  expect(admitted).toEqual(expected);
});
