import { spawnSync } from 'node:child_process'
import fs from 'node:fs/promises'
import { basename, dirname, join } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'
import ava from 'ava'
import { openDirectory } from 'cairnkv/files'
import fc from 'fast-check'
import { bytes, rejects, times, until, volume } from './support/checks.mjs'
import { temporaryDirectory } from './support/modes.mjs'

// Some tests replace functions of node:fs.
const test = ava.serial
const onUnix = process.platform === 'win32' ? test.skip : test
const fresh = (t, options) => openDirectory(join(temporaryDirectory(t), 'new', 'files'), options)
const systemError = (code) => Object.assign(new Error(code), { code })

function intercept(t, name, replacement) {
  const real = fs[name]
  fs[name] = (...args) => replacement(real, ...args)
  t.teardown(() => (fs[name] = real))
}

function nodeArguments(path, body) {
  const start = `const files = await (await import('cairnkv/files')).openDirectory(${JSON.stringify(path)})`
  return ['--input-type=module', '-e', `${start}\n${body}`]
}
const inProject = { cwd: fileURLToPath(new URL('..', import.meta.url)), encoding: 'utf8' }

test('unawaited puts show at once, and are files after flush', async (t) => {
  const files = await fresh(t)
  for (const key of ['foo', 'bar', 'baz']) void files.put(key, { key })
  t.deepEqual(await Promise.all([files.get('foo'), files.keys()]), [{ key: 'foo' }, ['bar', 'baz', 'foo']])
  await files.flush()
  t.deepEqual(await files.keys({ prefix: 'ba' }), ['bar', 'baz'])
  t.deepEqual((await fs.readdir(files.path)).sort(), ['bar.json', 'baz.json', 'foo.json'])
})

test('a shorter value replaces a longer one, and writes of a key keep their order', async (t) => {
  const files = await fresh(t, { codec: 'string' })
  await files.put('a', 'Hello')
  await files.put('a', 'Hi')
  t.is(await fs.readFile(join(files.path, 'a.txt'), 'utf8'), 'Hi')
  const writes = [files.put('a', '1'), files.delete('a'), files.get('a'), files.delete('a')]
  void files.put('a', '2')
  void files.put('a', '3')
  await files[Symbol.asyncDispose]()
  t.deepEqual(await Promise.all(writes), [undefined, true, undefined, false])
  await rejects(t, 'CLOSED', () => files.get('a'))
  t.is(await (await openDirectory(pathToFileURL(files.path), { codec: 'string' })).get('a'), '3')
})

test('awkward keys stay distinct and inside the directory', async (t) => {
  const files = await fresh(t, { extension: '' })
  const keys = [
    '../x',
    '/etc/x',
    'CON',
    'con',
    'nul.txt',
    'a',
    'a/b',
    'A',
    '+a',
    '',
    '%',
    '.',
    '..',
    'a.',
    'a ',
  ]
  keys.push('é', 'e\u0301', 'a\\b', 'c:d', '\0', '日本', '😀', '\ufeffa')
  await Promise.all(keys.map((key) => files.put(key, key)))
  t.deepEqual(await Promise.all(keys.map((key) => files.get(key))), keys)
  t.deepEqual((await files.keys()).sort(), keys.sort())
  t.is((await fs.readdir(files.path)).length, keys.length)
  t.deepEqual(await fs.readdir(dirname(files.path)), ['files'])
  const names = ['My notes/1', 'con', 'é', '日本'].map((key) => basename(files.pathOf(key)))
  t.deepEqual(names, ['+my notes%2f1', '%63on', '%c3%a9', '日本'])
})

test('no name is changed by folding or normalising, or is special on Windows', async (t) => {
  const files = await fresh(t, { extension: '' })
  const piece = fc.oneof(
    fc.string({ unit: 'binary', maxLength: 2 }),
    fc.constantFrom(...'. A~:ßſ', 'aux', 'com1'),
  )
  const property = fc.property(fc.array(piece, { maxLength: 4 }), (pieces) => {
    const name = files.pathOf(pieces.join('')).slice(files.path.length + 1)
    t.is(name.normalize('NFKD').toUpperCase().toLowerCase(), name)
    t.notRegex(name, /[<>:"/\\|?*~\p{Cc}]|^\.|[. ]$|^$|^(aux|com1) *(\.|$)/u)
  })
  fc.assert(property, { numRuns: 1000 })
})

test('every codec gives files that stand alone, and a call can name its own', async (t) => {
  const url = { name: 'url', encode: (to) => Buffer.from(to.href), decode: (b) => new URL(Buffer.from(b)) }
  const files = await fresh(t)
  const rich = { at: new Date(1), list: [{ n: 64 }, { n: 1n }] }
  const cases = [
    ['msgpack', rich],
    ['v8', rich],
    ['bytes', bytes()],
    ['string', 'é'],
    [url, new URL('a:b')],
  ]
  await Promise.all(cases.map(([codec, value], index) => files.put(`${index}`, value, { codec })))
  for (const [index, [codec, value]] of cases.entries())
    t.deepEqual(await files.get(`${index}`, { codec }), value)
  await files.put('plain', { a: 1 }, { codec: 'msgpack' })
  t.is(await fs.readFile(files.pathOf('plain'), 'hex'), '81a16101')
  await rejects(t, 'DECODE_FAILED', () => files.get('plain'))
})

test('bad input gets a coded error', async (t) => {
  const files = await fresh(t)
  await files.put('k'.repeat(250), 1)
  t.regex((await rejects(t, 'KEY_TOO_LARGE', () => files.put('k'.repeat(251), 1))).message, /256 bytes/)
  for (const key of [1, '\ud800']) await rejects(t, 'INVALID_KEY', () => files.get(key))
  await rejects(t, 'INVALID_VALUE', () => files.put('a', undefined))
  for (const options of [{ codec: 'yaml' }, { extension: '/x' }, { ext: '' }])
    await rejects(t, 'INVALID_OPTION', () => openDirectory(files.path, options))
  for (const path of ['', 5, 'a\0', files.pathOf('k'.repeat(250))])
    await rejects(t, 'INVALID_PATH', () => openDirectory(path))
})

test('foreign files are not keys, and a write that one blocks fails cleanly', async (t) => {
  const files = await fresh(t)
  const foreign = ['.hidden.json', '100%.json', '%61.json', 'Upper.json', 'notes.txt']
  for (const name of [...foreign, 'ours.json']) await fs.writeFile(join(files.path, name), '1')
  await fs.mkdir(files.pathOf('folder'))
  await Promise.all([rejects(t, 'IO', () => files.put('folder', 1)), rejects(t, 'IO', () => files.flush())])
  t.deepEqual(
    [await files.keys(), await files.get('folder'), await files.delete('folder')],
    [['ours'], undefined, false],
  )
  t.is((await fs.readdir(files.path)).length, foreign.length + 2)
})

onUnix('a symbolic link is never followed, and an overwrite keeps permissions', async (t) => {
  const files = await fresh(t)
  const outside = join(files.path, '..', 'outside')
  await fs.writeFile(outside, '1')
  await fs.symlink(outside, files.pathOf('a'))
  t.deepEqual([await files.get('a'), await files.keys()], [undefined, []])
  await files.put('a', 2)
  t.is(await fs.readFile(outside, 'utf8'), '1')
  await fs.chmod(files.pathOf('a'), 0o640)
  await files.put('a', 3)
  t.is((await fs.stat(files.pathOf('a'))).mode & 0o777, 0o640)
})

test('a writer that dies leaves the old value, and the next open removes its temporary file', async (t) => {
  const files = await fresh(t)
  await files.put('a', 'old')
  const body = `(await import('node:fs/promises')).default.rename = () => process.exit(7)`
  const program = nodeArguments(files.path, `;${body}; await files.put('a', 'new')`)
  t.is(spawnSync(process.execPath, program, inProject).status, 7)
  t.is((await fs.readdir(files.path)).length, 2)
  t.deepEqual([await files.keys(), await files.get('a')], [['a'], 'old'])
  intercept(t, 'rename', (real, ...args) => openDirectory(files.path).then(() => real(...args)))
  await files.put('a', 'a live writer keeps its own')
  t.deepEqual(await fs.readdir(files.path), ['a.json'])
})

test('a file is synced before its rename and the directory after, once for many writes', async (t) => {
  const files = await fresh(t)
  const steps = []
  const hooks = {}
  intercept(t, 'rename', (real, ...args) => real(...args).then(() => steps.push('rename')))
  intercept(t, 'open', async (real, path, ...rest) => {
    const file = await real(path, ...rest)
    file.sync = async () => {
      if (path === files.path) await hooks.beforeDirectorySync?.()
      steps.push(path === files.path ? 'directory' : 'file')
    }
    return file
  })
  await files.put('a', 1)
  t.deepEqual(steps.splice(0), ['file', 'rename', 'directory'])
  hooks.beforeDirectorySync = () =>
    until('all are renamed', () => steps.filter((s) => s === 'rename').length === 30)
  await Promise.all(times(30, (index) => files.put(`${index}`, index)))
  t.true(steps.filter((step) => step === 'directory').length <= 2)
})

test('a full disk is DISK_FULL and leaves the old value', async (t) => {
  const files = await fresh(t)
  await files.put('a', 1)
  intercept(t, 'rename', () => Promise.reject(systemError('ENOSPC')))
  await rejects(t, 'DISK_FULL', () => files.put('a', 2))
  t.deepEqual([await files.get('a'), await fs.readdir(files.path)], [1, ['a.json']])
})

test('as on Windows, a rename that meets a busy file is tried again', async (t) => {
  const files = await fresh(t)
  const { platform } = process
  Object.defineProperty(process, 'platform', { value: 'win32' })
  t.teardown(() => Object.defineProperty(process, 'platform', { value: platform }))
  let tries = 0
  intercept(t, 'rename', (real, ...args) =>
    ++tries < 3 ? Promise.reject(systemError('EPERM')) : real(...args),
  )
  await files.put('a', 1)
  t.deepEqual([tries, await files.get('a')], [3, 1])
})

onUnix('far more unawaited puts and gets than there are file descriptors all succeed', async (t) => {
  t.timeout(900_000)
  const count = volume(400, 100_000)
  const body = `const keys = Array.from({ length: ${count} }, (_, index) => String(index))
    for (const key of keys) files.put(key, key)
    await files.flush()
    const values = await Promise.all(keys.map((key) => files.get(key)))
    console.log(values.filter((value, index) => value === keys[index]).length)`
  const command = [process.execPath, ...nodeArguments(temporaryDirectory(t), body)]
  const { stdout, stderr } = spawnSync('sh', ['-c', 'ulimit -n 64 && exec "$@"', 'sh', ...command], inProject)
  t.deepEqual({ stdout, stderr }, { stdout: `${count}\n`, stderr: '' })
})
