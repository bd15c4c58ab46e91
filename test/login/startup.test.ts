import { existsSync, linkSync, readFileSync, renameSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import fc from 'fast-check';
import { serialize } from 'pg-protocol';
import { describe, expect, inject, test } from 'vitest';
import { freePort } from '../support/child.js';
import { connect, queryOnce } from '../support/client.js';
import { serverVersion } from '../support/database.js';
import { until } from '../support/until.js';
import {
  fakeServer,
  GSSENC_REQUEST,
  openDoor,
  packet,
  RawClient,
  SSL_REQUEST,
  startup,
  useDirectory,
} from './front-door.js';

const directory = useDirectory();

describe('the start-up message', () => {
  test('reaches the server with its parameters, and the handler gets what the server reported', async () => {
    const door = await openDoor();
    const client = await connect(door.url(), { application_name: 'shop', options: '-c work_mem=7MB' });
    expect((await client.query('SHOW work_mem')).rows).toEqual([{ work_mem: '7MB' }]);
    expect(door.connections[0].user).toBe('postgres');
    expect(door.connections[0].status.get('application_name')).toBe('shop');
  });

  test('may arrive a byte at a time, or with a query behind it', async () => {
    const door = await openDoor();
    const slow = await RawClient.open(door.port);
    for (const byte of Buffer.concat([startup(), serialize.query("SELECT 'slow'")])) {
      slow.write(Buffer.of(byte));
      await setImmediate();
    }
    expect((await slow.next('D')).toString()).toMatch(/slow$/);

    const long = 'x'.repeat(200_000);
    const eager = await RawClient.open(door.port, startup(), serialize.query(`SELECT length('${long}')`));
    expect((await eager.next('D')).toString()).toMatch(/200000$/);
  });

  test('may follow refused requests for GSSAPI and TLS', async () => {
    const client = await RawClient.open((await openDoor()).port);
    for (const request of [GSSENC_REQUEST, SSL_REQUEST]) {
      client.write(request);
      expect((await client.read(1)).toString()).toBe('N');
    }
    client.write(startup());
    expect((await client.next('Z')).toString()).toMatch(/I$/);
  });

  test('has its version and protocol options negotiated by the server', async () => {
    const ask = async (port: number) =>
      (await RawClient.open(port, startup({ '_pq_.unheard_of': 'on' }, 9))).readMessage(1000);
    const answer = await ask((await openDoor()).port);
    expect(answer.toString()).toMatch(/^v.*_pq_.unheard_of/s);
    expect(answer).toEqual(await ask(inject('postgres').port));
  });

  test("gets the server's own refusals", async () => {
    const refusal = async (port: number) => (await RawClient.open(port, startup({ database: 'nöne' }))).fatal();
    const fields = await refusal((await openDoor()).port);
    expect(fields.C).toBe('3D000');
    expect(fields).toEqual(await refusal(inject('postgres').port));
  });

  test.each([
    [{ options: '-c tidbit.mode=fast' }, 'fast'],
    [{ options: '-c work_mem=1MB -cTidbit.Mode=on' }, 'on'],
    [{ options: '--tidbit.mode=a\\ b' }, 'a b'],
    [{ 'tidbit.mode': '' }, ''],
  ])('is refused for the mode in %j', async (parameters, value) => {
    const client = await RawClient.open((await openDoor()).port, startup(parameters));
    expect(await client.fatal()).toMatchObject({
      S: 'FATAL',
      C: '22023',
      M: `invalid value for parameter "tidbit.mode": "${value}"`,
      H: 'Available values: auto, off, force, require.',
    });
  });

  test.each([
    { options: '-c tidbit.mode=Force' },
    { 'tidbit.mode': 'Force' },
    { options: '-c application_name=a\\ -c\\ tidbit.mode=x --tidbit.mode=Force' },
  ])('passes on the mode in %j', async (parameters) => {
    const query = serialize.query("SELECT current_setting('tidbit.mode')");
    const client = await RawClient.open((await openDoor()).port, startup(parameters), query);
    expect((await client.next('D')).toString()).toMatch(/Force$/);
  });
});

describe('bad input', () => {
  test.each([
    ['HTTP', Buffer.from('GET / HTTP/1.1\r\n\r\n'), '08P01', 'invalid length of startup packet'],
    ['a short packet', Buffer.of(0, 0, 0, 4), '08P01', 'invalid length of startup packet'],
    ['a long packet', startup({ options: 'x'.repeat(10_000) }), '08P01', 'invalid length of startup packet'],
    ['protocol 2', packet(0x20000, 'x'), '0A000', 'unsupported frontend protocol 2.0'],
    ['no parameters', packet(0x30000), '08P01', 'invalid startup packet layout'],
    ['no terminator', packet(0x30000, 'user\0postgres\0'), '08P01', 'invalid startup packet layout'],
    ['no value', packet(0x30000, 'user\0'), '08P01', 'invalid startup packet layout'],
    ['bytes after the end', packet(0x30000, 'user\0postgres\0\0x'), '08P01', 'invalid startup packet layout'],
    ['no user', packet(0x30000, '\0'), '28000', 'no PostgreSQL user name'],
    ['a cancel request without a key', packet(80877102, 'pid!'), '08P01', 'invalid length of cancel request'],
    ['a padded SSLRequest', packet(80877103, 'x'), '08P01', 'invalid length of encryption request'],
  ])('%s closes that connection alone', async (_name, bytes, code, message) => {
    const door = await openDoor();
    const bystander = await connect(door.url());
    const fields = await (await RawClient.open(door.port, bytes)).fatal();
    expect(fields).toMatchObject({ S: 'FATAL', C: code, M: expect.stringContaining(message) });
    expect((await bystander.query('SELECT 1 AS one')).rows).toEqual([{ one: '1' }]);
  });

  test('a repeated request for encryption is refused', async () => {
    const client = await RawClient.open((await openDoor()).port, SSL_REQUEST);
    await client.read(1);
    client.write(SSL_REQUEST);
    expect((await client.fatal()).M).toBe('unexpected SSL request');
  });

  test('a damaged start-up message never causes an internal error', async () => {
    const door = await openDoor();
    const damage = fc.array(fc.tuple(fc.integer({ min: 4, max: startup().length - 1 }), fc.constantFrom(0, 3, 255)));
    const property = fc.asyncProperty(damage, async (changes) => {
      const bytes = startup();
      for (const [at, byte] of changes) bytes[at] = byte;
      const client = await RawClient.open(door.port, bytes, serialize.end());
      await client.ended();
      expect(client.unread).toBeGreaterThan(0);
    });
    await fc.assert(property, { seed: 1, numRuns: 100 });
    expect(door.logs.filter((line) => JSON.parse(line).level > 40)).toEqual([]);
  });
});

describe('a server that', () => {
  test('is down is named', async () => {
    const port = await freePort();
    await expect(connect((await openDoor({ server: { port } })).url())).rejects.toMatchObject({
      code: '08001',
      detail: expect.stringMatching(`127.0.0.1:${port} failed: connect ECONNREFUSED`),
    });
  });

  test.each([
    ['hangs up', '', 'disable', /connection closed/],
    ['speaks HTTP', 'HTTP/1.1 400 Bad Request\r\n\r\n', 'disable', /invalid message length/],
    ['sends plain text before the handshake', 'SR\0\0\0\x08\0\0\0\0', 'require', /unencrypted data/],
    ['answers the request for TLS with an error', 'E\0\0\0\x0bMforged\0', 'require', /invalid answer/],
    ['has no TLS', 'N', 'require', /has no TLS/],
  ] as const)('%s is reported', async (_name, answer, sslmode, detail) => {
    const port = await fakeServer((socket) => socket.once('data', () => socket.end(answer)));
    await expect(connect((await openDoor({ server: { port, sslmode } })).url())).rejects.toMatchObject({
      code: '08001',
      detail: expect.stringMatching(detail),
    });
  });
});

describe('limits', () => {
  test('a client beyond max-connections is refused until another leaves', async () => {
    const door = await openDoor({ maxConnections: 1 });
    const first = await connect(door.url());
    await expect(connect(door.url())).rejects.toMatchObject({ code: '53300' });
    await first.end();
    await until(() => door.connections[0].client.closed);
    expect((await queryOnce(door.url(), 'SELECT')).rowCount).toBe(1);
  });

  test('silent sockets give way to a client that speaks', async () => {
    const door = await openDoor({ maxConnections: 1 });
    const silent = [];
    while (silent.length < 100) silent.push(await RawClient.open(door.port));
    expect((await queryOnce(door.url(), 'SELECT')).rowCount).toBe(1);
    expect((await silent[0].fatal()).C).toBe('53300');
  });

  test('a login ends after login-timeout, on both sides', async () => {
    let open = 0;
    const port = await fakeServer((socket) => {
      open++;
      socket.resume().on('close', () => open--);
    });
    const door = await openDoor({ server: { port }, loginTimeoutMs: 100 });
    for (const bytes of [startup().subarray(0, 10), startup()]) {
      expect((await (await RawClient.open(door.port, bytes)).fatal()).C).toBe('57014');
    }
    await until(() => open === 0);
  });

  test('a client that leaves in mid-login takes its server connection along', async () => {
    const sockets: { closed: boolean }[] = [];
    const door = await openDoor({ server: { port: await fakeServer((socket) => sockets.push(socket.resume())) } });
    const client = await RawClient.open(door.port, startup());
    await until(() => sockets.length > 0);
    client.socket.destroy();
    await until(() => sockets[0].closed);
    expect(sockets).toHaveLength(1);
  });
});

describe('closing', () => {
  test('asks handlers to drain, refuses new logins, and ends with the last connection', async () => {
    const door = await openDoor();
    const client = await connect(door.url());
    const closed = door.listener.close(60_000);
    expect(door.calls).toEqual(['drain']);
    await expect(connect(door.url())).rejects.toMatchObject({ code: '57P03' });
    expect((await client.query('SELECT')).rowCount).toBe(1);
    await client.end();
    await closed;
    await expect(connect(door.url())).rejects.toMatchObject({ code: 'ECONNREFUSED' });
  });

  test('cuts what is left after the time limit', async () => {
    const door = await openDoor();
    const client = await connect(door.url());
    await door.listener.close(1);
    expect(door.connections[0].server.destroyed).toBe(true);
    await expect(client.query('SELECT')).rejects.toThrow();
  });
});

describe('Unix sockets', () => {
  const viaSocket = (port: number) => `postgres://postgres@/postgres?host=${directory}&port=${port}`;
  const pathOf = (port: number) => join(directory, `.s.PGSQL.${port}`);
  const serverSocket = () => ({ host: inject('postgres').directory });

  test('serve both sides, with the given permissions, and go at the end', async () => {
    const door = await openDoor({ server: serverSocket() });
    await door.listener.listen({ path: pathOf(1) }, 0o700);
    expect(statSync(pathOf(1)).mode & 0o777).toBe(0o700);
    const { rows } = await queryOnce(viaSocket(1), 'SELECT inet_client_addr(), current_setting($$server_version$$)');
    expect(rows).toEqual([{ inet_client_addr: null, current_setting: expect.stringMatching(`^${serverVersion()}`) }]);
    await door.listener.close(0);
    expect(existsSync(pathOf(1))).toBe(false);
  });

  test("do not lend the proxy's system user to others, unless that is allowed", async () => {
    const door = await openDoor({ server: serverSocket() });
    await door.listener.listen({ path: pathOf(2) }, 0o770);
    for (const url of [door.url(), viaSocket(2)]) {
      await expect(connect(url)).rejects.toMatchObject({ code: '28000', detail: expect.stringMatching('system user') });
    }
    door.listener.access = { ...door.listener.access, passwordless: 'local' };
    for (const url of [door.url(), viaSocket(2)]) expect((await queryOnce(url, 'SELECT')).rowCount).toBe(1);
  });

  test('replace an abandoned socket, but not a live one or another file', async () => {
    const [old, door] = [await openDoor(), await openDoor()];
    await old.listener.listen({ path: pathOf(3) });
    await expect(door.listener.listen({ path: pathOf(3) })).rejects.toThrow('EADDRINUSE');

    linkSync(pathOf(3), pathOf(4));
    await old.listener.close(0);
    renameSync(pathOf(4), pathOf(3));
    await door.listener.listen({ path: pathOf(3) });
    expect((await queryOnce(viaSocket(3), 'SELECT')).rowCount).toBe(1);

    writeFileSync(pathOf(5), 'precious');
    await expect(door.listener.listen({ path: pathOf(5) })).rejects.toThrow('EADDRINUSE');
    expect(readFileSync(pathOf(5), 'utf8')).toBe('precious');
  });
});
