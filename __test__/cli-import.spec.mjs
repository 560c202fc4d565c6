import { existsSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'ava'
import { cli, linesOf } from './support/cli.mjs'
import { openForTest, temporaryDirectory } from './support/modes.mjs'

const csv = 'id,name\n007,"Zoë\n€5"\n8,Bob\n'
const records = [
  { id: '007', name: 'Zoë\n€5' },
  { id: '8', name: 'Bob' },
]
const jsonl = records.map((record) => `${JSON.stringify(record)}\n`).join('')
const utf16 = (text) => Buffer.from(text, 'utf16le')
const western = Buffer.from(csv.replace('€', '\x80'), 'latin1')

const newPath = (t) => join(temporaryDirectory(t), 'db')
const load = (path, input, ...options) =>
  cli(['import', path, 'a', '-', '--key', 'id', ...options], { input })
const valuesIn = async (path) => linesOf((await cli(['export', path, 'a'])).out).map(({ value }) => value)

for (const [form, input, ...options] of [
  ['a byte-order mark and CRLF', `\ufeff${csv.replaceAll('\n', '\r\n')}`],
  ['UTF-16 with a mark', utf16(`\ufeff${csv}`)],
  ['big-endian UTF-16 without one', utf16(csv).swap16()],
  ['a code page that is named', western, '--encoding', 'windows-1252'],
  ['semicolons below a title', `Staff, 5" tall\n\n${csv.replaceAll(',', ';')}`],
  ['totals that are to be skipped', `${csv}Total,2\n`, '--totals', 'skip'],
  ['a declared separator', `sep=|\n${csv.replaceAll(',', '|')}`],
  ['tabs, blank rows and an empty column', 'id\tname\t\n\t\t\n007\t"Zoë\n€5"\t\n\n8\tBob\t'],
  ["the key's name in capitals, and spaces after commas", csv.replace('id', 'ID').replaceAll(',', ', ')],
  ['JSON Lines with blank lines', `\ufeff\r\n${jsonl.replaceAll('\n', '\r\n\r\n')}`],
  ['an indented JSON array in UTF-16', utf16(`\ufeff${JSON.stringify(records, null, 2)}`)],
  ['one byte at a time', [...Buffer.from(csv.replaceAll('\n', '\r\n'))].map((byte) => Buffer.of(byte))],
]) {
  test.serial(`a file gives the clean records with ${form}`, async (t) => {
    const path = newPath(t)
    const { code, err } = await load(path, input, ...options)
    t.is(code, 0, err)
    t.deepEqual(await valuesIn(path), records)
  })
}

const many = Array.from({ length: 2500 }, (_, at) => `k${at}\n`).join('')

for (const [fault, input, message, ...options] of [
  ['a code page that is not named', western, /line 2: .*--encoding windows-1252/],
  ['a short row', `${csv}9\n`, /line 5: .*2 cells and this row has 1/],
  ['a long row', `${csv}9,a,b\n`, /line 5: .*this row has 3/],
  ['an unclosed quote', `${csv}9,"a\n10,b\n`, /line 5: a quote/],
  ['an empty key', `${csv},a\n`, /line 5: the key "id" is empty/],
  ['a duplicate key', `${csv}007,a\n`, /line 5: the key "007" is also on line 2/],
  ['a duplicate far from its twin', `id\n${many}k0\n`, /line 2502: .*also on line 2;/],
  ['a key that is too long', `${csv}${'k'.repeat(3000)},a\n`, /KEY_TOO_LARGE: line 5/],
  ['a row of totals', `${csv}Total,2\n`, /line 5: .*--totals skip/],
  ["the key's name in a cell but not in the header", 'a,b\n1,2\nid,3\n', /line 1: there is no field "id"/],
  ['a repeated header', `${csv}id,name\n`, /line 5: the header is repeated/],
  ['two columns of one name', 'id,a,a\n1,2,3\n', /line 1: two columns/],
  ['two columns that could be the key', 'ID,Id\n1,2\n', /line 1: .*could be any of/],
  ['two possible separators', 'id,a;id\n1,2;3\n', /--delimiter/],
  ['a number with a decimal comma', 'id;n\na;1,5\n', /line 2: "1,5" is not a plain number/, '--numbers', 'n'],
  ['broken JSON', `${jsonl}{"id":oops}\n`, /line 3: this is not JSON/],
  ['JSON that is cut off', '[\n{"id":1},\n{"id":2', /line 3: the file ends/],
  ['a number that would be rounded', '{"id":9007199254740993}', /line 1: .*would become/],
  ['a field given twice', '{"id":1,"id":2}', /line 1: .*twice/],
  ['a wrapper around the list', '{"users":[{"id":1}]}', /one object.*"users"/, '--format', 'json'],
  ['a value that the codec refuses', jsonl, /line 1: .*string/, '--codec', 'string'],
  ['an empty JSON file', '', /the file is empty/, '--format', 'json'],
  ['a workbook', 'PK\x03\x04rest', /save the sheet as CSV/],
]) {
  test.serial(`${fault} is named, and no database is made`, async (t) => {
    const path = newPath(t)
    const { code, err } = await load(path, input, ...options)
    t.is(code, 4, err)
    t.regex(err, message)
    t.false(existsSync(path))
  })
}

test.serial('without --key, a file gets new keys in the order of its rows', async (t) => {
  const path = newPath(t)
  writeFileSync(`${path}.csv`, `Staff,\n\n${csv}`)
  const { err } = await cli(['import', path, 'a', `${path}.csv`, '--numbers', 'name', '--header-line', '3'])
  t.regex(err, /line 4: .*not a plain number/)
  t.regex((await cli(['import', path, 'a', `${path}.csv`])).err, /Line 3 is the header.*new key/s)
  t.deepEqual(await valuesIn(path), records)
})

test.serial(
  'keys that the store has stop the import, unless they are to be skipped or replaced',
  async (t) => {
    const path = newPath(t)
    await cli(['put', path, 'a', '8', '"old"'])
    t.regex((await load(path, csv, '--batch', '1')).err, /line 4: the store already has the key "8"/)
    t.deepEqual(await valuesIn(path), ['old'])
    t.is((await load(path, csv, '--existing', 'skip')).out, 'Records: 1 added, 1 skipped\n')
    t.deepEqual(await valuesIn(path), [records[0], 'old'])
    t.is((await load(path, csv, '--existing', 'replace')).out, 'Records: 0 added, 2 replaced\n')
    t.deepEqual(await valuesIn(path), records)
  },
)

test.serial('when a later transaction fails, the earlier ones are taken back', async (t) => {
  const path = newPath(t)
  const db = await openForTest(t, path)
  const store = await db.store('a', { indexes: { name: { on: 'name', unique: true } } })
  const expiresAt = Date.now() + 3_600_000
  await store.put('a', { name: 'old' }, { expiresAt })
  await store.put('z', { name: 'taken' })
  const { code, err } = await load(
    path,
    'id,name\na,new\nb,old\nc,taken\n',
    '--batch',
    '1',
    '--existing',
    'replace',
  )
  t.is(code, 4)
  t.regex(err, /UNIQUE_VIOLATION: line 4: .*Nothing was imported/)
  t.deepEqual(await store.keys().toArray(), ['a', 'z'])
  t.like(await store.getEntry('a'), { value: { name: 'old' }, expiresAt })
})

test.serial('an interrupt takes back what was written, and the new store too', async (t) => {
  const path = newPath(t)
  const db = await openForTest(t, path, { changeLog: { keepMs: 60_000 } })
  const controller = new AbortController()
  const changes = db.changes()[Symbol.asyncIterator]()
  const stopped = changes.next().then(() => controller.abort())
  const { code, err } = await cli(['import', path, 'a', '-', '--key', 'id', '--batch', '1'], {
    input: `id\n${many}`,
    signal: controller.signal,
    terminal: true,
  })
  await stopped
  await changes.return()
  t.is(code, 130)
  t.regex(err, /Bytes checked.*Nothing was imported/s)
  t.deepEqual(await db.storeNames(), [])
})
