import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import test from 'ava'
import { open } from 'cairnkv'
import { relation } from 'cairnkv/relation'
import { cli, linesOf, on } from './support/cli.mjs'
import { eachEngine, inMode, openForTest, temporaryDirectory } from './support/modes.mjs'

const manifest = JSON.parse(readFileSync(new URL('../package.json', import.meta.url)))
const bin = fileURLToPath(new URL(`../${manifest.bin.cairnkv}`, import.meta.url))
const inChild = (...args) => promisify(execFile)(process.execPath, [bin, ...args]).catch((failure) => failure)

async function prepared(t, fill, options) {
  const path = join(temporaryDirectory(t), 'db')
  const db = await open(path, options)
  await fill(db)
  await db.close()
  return path
}

eachEngine(
  'the commands write, read, verify and copy a database',
  async (t, db, { target }) => {
    await db.close()
    const run = async (command, ...rest) => {
      const { code, out, err } = await cli([command, ...on(target, ...rest), '--json'])
      t.is(code, 0, err)
      return linesOf(out)
    }
    await run('put', 'users', 'ada', '{"age":36}')
    await run('put', 'users', 'bob', 'hello', '--text')
    await run('delete', 'users', 'bob')
    await cli(['import', ...on(target, 'users', '-', '--key', 'id')], { input: 'id\n007\n' })
    t.deepEqual(await run('get', 'users', 'ada'), [{ age: 36 }])
    t.deepEqual(await run('scan', 'users', '--lt', 'a'), [{ key: '007', value: { id: '007' } }])
    t.like(await run('stores'), [[{ name: 'users', kind: 'store', records: 2 }]])
    t.like(await run('verify'), [{ ok: true, records: 2 }])
    t.like(await run('stats'), [{ records: 2 }])
    t.deepEqual(Object.keys((await run('compact'))[0]).sort(), ['after', 'before'])

    const [copy, file, restored] = ['copy', 'dump', 'restored'].map((name) =>
      join(temporaryDirectory(t), name),
    )
    t.deepEqual(await run('backup', copy), [{ records: 2 }])
    t.deepEqual(await run('dump', file), [{ records: 2 }])
    t.is((await cli(['restore', file, restored])).code, 0)
    for (const path of [copy, restored]) t.is((await cli(['get', path, 'users', 'ada'])).out, '{"age":36}\n')
  },
  { needs: ['durable'] },
)

test('a dump goes through a pipe, and one that is cut off exits with 6', async (t) => {
  const path = await prepared(t, async (db) => (await db.store('a')).put('k', 1))
  const { bytes } = await cli(['dump', path, '-'])
  t.is((await cli(['restore', '-', `${path}2`], { input: bytes.subarray(0, -3) })).code, 6)
  t.is((await cli(['restore', '-', `${path}2`], { input: bytes })).out, 'Records restored: 1\n')
  t.is((await cli(['dump', path, '-'], { terminal: true })).code, 2)
})

test('reading makes no database or store, and changes no file', async (t) => {
  const path = await prepared(t, async (db) => (await db.store('a')).put('k', 1))
  const files = () => readdirSync(path).map((name) => [name, readFileSync(join(path, name))])
  const before = files()
  const lines = ['stores', 'get a k', 'scan a', 'export a', 'verify', 'stats', 'dump -']
  for (const [command, ...rest] of lines.map((line) => line.split(' '))) {
    t.is((await cli([command, path, ...rest])).code, 0)
    t.is((await cli([command, `${path}2`, ...rest])).code, 3)
  }
  t.is((await cli(['scan', path, 'other'])).code, 3)
  t.is((await cli(['compact', `${path}2`])).code, 3)
  t.is((await cli(['delete', `${path}2`, 'a', 'k'])).code, 3)
  t.false(existsSync(`${path}2`))
  t.deepEqual(files(), before)
})

test('a key is text unless its type is given', async (t) => {
  const keys = ['7', 7, 7n, ['a', true], Uint8Array.of(7)]
  const path = await prepared(t, async (db) =>
    (await db.store('a')).putMany(keys.map((key, at) => [key, at])),
  )
  const get = async (...args) => (await cli(['get', path, 'a', ...args])).out
  t.is(await get('7'), '0\n')
  t.is(await get('7', '--key-type', 'number'), '1\n')
  t.is(await get('7', '--key-type', 'bigint'), '2\n')
  t.is(await get('["a",true]', '--key-type', 'json'), '3\n')
  t.is(await get('{"$Uint8Array":"Bw=="}', '--key-type', 'json'), '4\n')
  t.is((await cli(['get', path, 'a', '007', '--key-type', 'number'])).code, 4)
  for (const value of ['hello', '9007199254740993', '{"$date":"soon"}', '{"$ref":1,"b":2}'])
    t.is((await cli(['put', path, 'a', 'k', value])).code, 4, value)
})

test('export then import keeps every type, expiry, custom bytes, counters and edges', async (t) => {
  const value = {
    at: new Date(5),
    big: 2n ** 70n,
    bytes: Uint8Array.of(0, 255),
    $ref: '\ufeff\r\n\ud800',
    n: 1e20,
  }
  const codec = {
    name: 'mine',
    encode: (text) => Buffer.from(text),
    decode: (bytes) => `${Buffer.from(bytes)}`,
  }
  const expiresAt = Date.now() + 3_600_000
  const source = await prepared(t, async (db) => {
    await (await db.store('all')).put([Uint8Array.of(1), 2n, -Infinity, '\ufeffa'], value, { expiresAt })
    await (await db.store('custom', { codec })).put('k', 'text')
    await (await db.counters('hits')).add('home', 3)
    await (await relation(db, 'likes')).add(['a', 1], 'b')
  })
  const path = await prepared(t, (db) => relation(db, 'likes'))
  for (const [name, ...options] of [
    ['all'],
    ['custom', '--codec', 'mine'],
    ['hits', '--counters'],
    ['likes'],
  ]) {
    const { out } = await cli(['export', source, name])
    t.like(await cli(['import', path, name, '-', ...options], { input: out }), { code: 0, err: '' })
    t.is((await cli(['export', path, name])).out, out)
  }
  const db = await openForTest(t, path)
  t.like(await (await db.store('all')).records().toArray(), [{ value, expiresAt }])
  t.is(await (await db.store('custom', { codec })).get('k'), 'text')
  t.is(await (await db.counters('hits')).get('home'), 3)
  t.true(await (await relation(db, 'likes')).has(['a', 1], 'b'))
})

test('exported CSV has every column and no formula', async (t) => {
  const path = await prepared(t, async (db) =>
    (await db.store('a')).putMany([
      ['=k', { '@x': '+1', n: -1 }],
      ['b', { key: 'a;=1', text: ' =1,"2"' }],
    ]),
  )
  t.is(
    (await cli(['export', path, 'a', '--format', 'csv'])).out,
    `_key,'@x,n,key,text\r\n'=k,'+1,-1,,\r\nb,,,"a;'=1","' =1,""2"""\r\n`,
  )
})

test('a terminal gets tables, and no control character from the data', async (t) => {
  const nasty = '\x1b[2J\x9b\x07\r\u202e'
  const path = await prepared(t, async (db) => {
    await (await db.store(nasty)).put(nasty, nasty)
    await (await db.store('a')).put('k', 1)
  })
  t.is((await cli(['scan', path, 'a'], { terminal: true })).out, 'KEY  VALUE\n"k"  1\n')
  for (const args of [
    ['stores', path],
    ['scan', path, nasty],
    ['get', path, nasty, nasty, '--raw'],
    ['export', path, nasty, '--format', 'csv'],
    ['get', path, nasty, `${nasty}?`],
  ]) {
    const { out, err } = await cli(args, { terminal: true })
    t.regex(out + err, /\\u001b\[2J\\u009b/)
    t.notRegex((out + err).replaceAll('\n', ''), /[\p{Cc}\u202e]/u)
  }
})

test("a URL's password is never printed", async (t) => {
  const path = await prepared(t, (db) => db.store('a'))
  const url = 'postgres://app:hunter2@db.invalid/app?password=hunter2'
  // The URL is always out of its place, so nothing connects to it.
  for (const args of [
    [url],
    ['scan', path, url],
    ['import', path, 'a', url],
    ['scan', path, 'a', '--limit', url],
  ]) {
    const { code, out, err } = await cli(args)
    t.not(code, 0)
    t.notRegex(out + err, /hunter2/)
  }
})

test('every command has help with an example, and wrong usage exits with 2', async (t) => {
  const names = [...(await cli(['--help'])).out.matchAll(/^ {2}(\w+) {2}/gm)].map((match) => match[1])
  t.is(names.length, 14)
  for (const name of names)
    t.regex((await cli([name, '--help'])).out, RegExp(`Examples:\n  cairnkv ${name} `))
  for (const args of [
    [],
    ['toString'],
    ['get', 'x'],
    ['stats', 'x', '--nope'],
    ['bench', '--records', '9999999'],
  ])
    t.is((await cli(args)).code, 2)
  t.is((await cli(['--version'])).out, `${manifest.version}\n`)
})

test('bench reports rates and leaves nothing', async (t) => {
  const directory = temporaryDirectory(t)
  const [result] = linesOf((await cli(['bench', '--records', '50', '--dir', directory, '--json'])).out)
  t.true(result.records === 50 && result.writesPerSecond > 0)
  t.deepEqual(readdirSync(directory), [])
})

test('verify exits with 6 on damage', async (t) => {
  const path = await prepared(t, async (db) => (await db.store('a', { codec: 'string' })).put('k', 'needle'))
  const file = join(path, 'tree.redb')
  writeFileSync(file, readFileSync(file, 'latin1').replaceAll('needle', 'noodle'), 'latin1')
  t.is((await cli(['verify', path])).code, 6)
})

inMode('btree', 'beside a server that holds the database, LOCKED names the ways out', async (t) => {
  const path = temporaryDirectory(t)
  await openForTest(t, path)
  const { code, stderr } = await inChild('put', path, 'a', 'k', '1', '--wait', '0')
  t.is(code, 5)
  t.regex(stderr, /LOCKED.*multiProcess.*adminHandler/)
})

inMode('multiProcess', 'the command reads and writes beside a server', async (t) => {
  const path = temporaryDirectory(t)
  const store = await (await openForTest(t, path, { multiProcess: true })).store('a')
  await store.put('k', 1)
  t.is((await inChild('get', path, 'a', 'k')).stdout, '1\n')
  await inChild('put', path, 'a', 'k', '2')
  t.is(await store.get('k'), 2)
})

test('a closed pipe ends the command quietly', async (t) => {
  const entries = Array.from({ length: 2000 }, (_, key) => [key, 'x'.repeat(2000)])
  const path = await prepared(t, async (db) => (await db.store('a')).putMany(entries))
  for (const args of [
    ['export', path, 'a'],
    ['dump', path, '-'],
  ]) {
    const child = spawn(process.execPath, [bin, ...args])
    let err = ''
    child.stderr.on('data', (chunk) => (err += chunk))
    child.stdout.once('data', () => child.stdout.destroy())
    const [code] = await once(child, 'close')
    t.deepEqual({ code, err }, { code: 0, err: '' })
  }
})

eachEngine(
  'a database that is missing is named, with the commands that make one',
  async (t, _db, { target, remote }) => {
    const other = remote ? { ...target, table: `${target.table}_2` } : { path: `${target.path}2` }
    const { code, err } = await cli(['compact', ...on(other)])
    t.is(code, 3)
    t.regex(err, /NOT_FOUND: there is no database .*2"; .*put, import or restore/)
  },
  { needs: ['durable'] },
)
