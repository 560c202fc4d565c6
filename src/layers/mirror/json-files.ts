// A batch first writes its files under temporary names. Replacing the state file, which lists the renames that are
// due, commits it; whoever comes next finishes them. So a crash leaves all of a batch or none, across files too.
import { createHash, randomUUID } from 'node:crypto'
import { mkdir, open, readdir, readFile, rename, rm, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { CairnError, type Key } from '../../db/index.js'
import { hasCode, messageOf } from '../../util/errors.js'
import { mapInSlices, paced } from '../../util/event-loop.js'
import { pathOf } from '../../util/location.js'
import { checkArgument } from '../../util/options.js'
import { inherit, regularFile } from '../../util/ownership.js'
import { pathRule } from '../../util/rules.js'
import { syncDirectory } from '../../util/sync-directory.js'
import { fromJson, type Json, print } from '../shared/exact-json.js'
import { mirrorRecord } from './record.js'
import type { Backend, Batch, MirrorRecord, StoreBatch } from './types.js'

const STATE = '.mirror.json'
const TEMPORARY = /^\.mirror-[\da-f-]{36}\.tmp$/
const STORE_FILE = /^[\w~-]+\.json$/
const WRITE_CHARS = 1 << 18

interface State {
  checkpoint: string
  /** The files that the mirror wrote, and so may replace. */
  files: string[]
  /** What the last batch does to each file: moves `from` over it, or else removes it. */
  due: { file: string; from?: string }[]
}

/**
 * A backend that keeps each store as a JSON array in a file of its own, one record to a line. The directory is made
 * if it is missing. A batch rewrites each file that it changes, so this suits stores of modest size.
 */
export function jsonFiles(directory: string | URL): Backend {
  checkArgument('the directory of jsonFiles', directory, pathRule)
  const root = pathOf(directory)
  return {
    atomic: true,
    renames: true,
    checkpoint: async () => (await recover(root))?.checkpoint,
    apply: (batch) => apply(root, batch),
    async *read(store) {
      const file = fileOf(store)
      if (!(await recover(root))?.files.includes(file)) return
      for await (const line of linesOf(join(root, file))) yield parseRecord(line, join(root, file))
    },
  }
}

/** Only a name that means the same on every file system is used as it is. */
function fileOf(store: string): string {
  if (/^[a-z\d_][a-z\d_-]{0,99}$/.test(store) && !/^(con|prn|aux|nul|com\d|lpt\d)$/.test(store))
    return `${store}.json`
  const hash = createHash('sha256').update(store).digest('hex').slice(0, 16)
  return `${store.replaceAll(/\W+/g, '_').slice(0, 60)}~${hash}.json`
}

function unlessMissing(error: unknown): undefined {
  if (!hasCode(error, 'ENOENT')) throw error
}

function damaged(path: string, cause: unknown): CairnError {
  const remedy = 'put the file back as it was, or mirror to an empty directory'
  return new CairnError(
    'CORRUPTED',
    `${path} is not as the mirror wrote it (${messageOf(cause)}); ${remedy}`,
    { cause },
  )
}

async function recover(root: string): Promise<State | undefined> {
  const path = join(root, STATE)
  const text = await readFile(path, 'utf8').catch(unlessMissing)
  if (text === undefined) return undefined
  let state: State
  try {
    state = JSON.parse(text) as State
    const isValid = state.due.every(
      ({ file, from }) => STORE_FILE.test(file) && (!from || TEMPORARY.test(from)),
    )
    if (!isValid || !Array.isArray(state.files)) throw new Error('it names other files')
  } catch (cause) {
    throw damaged(path, cause)
  }
  await finish(root, state)
  return state
}

async function finish(root: string, { due }: State): Promise<void> {
  const present = new Set(await readdir(root))
  const left = due.filter(({ file, from }) => present.has(from ?? file))
  for (const { file, from } of left)
    await (from ? rename(join(root, from), join(root, file)) : rm(join(root, file))).catch(unlessMissing)
  if (left.length > 0) await syncDirectory(root)
}

async function apply(root: string, { stores, checkpoint }: Batch): Promise<void> {
  await mkdir(root, { recursive: true })
  const files = new Set((await recover(root))?.files)
  const present = await readdir(root)
  for (const name of present) if (TEMPORARY.test(name)) await rm(join(root, name), { force: true })

  const due: State['due'] = []
  const before = new Set(files)
  for (const store of stores) {
    const file = fileOf(store.name)
    if (store.op === 'drop') {
      if (files.delete(file)) due.push({ file })
      continue
    }
    if (!files.has(file) && present.some((name) => name.toLowerCase() === file.toLowerCase()))
      throw new CairnError(
        'MIRROR_MISMATCH',
        `${join(root, file)} is not the mirror's; move it, or use another directory`,
      )
    // The batch may have come before.
    const source = store.from !== undefined && before.has(fileOf(store.from)) ? fileOf(store.from) : file
    const lines =
      store.op === 'update' && before.has(source) ? merge(join(root, source), store) : printAll(store.records)
    due.push({ file, from: await writeTemporary(root, file, asArray(lines)) })
    files.add(file)
  }
  for (const { from } of stores) {
    const isLeft = from !== undefined && !stores.some(({ name }) => name === from)
    if (isLeft && files.delete(fileOf(from))) due.push({ file: fileOf(from) })
  }
  const state: State = { checkpoint, files: [...files], due }
  const temporary = await writeTemporary(root, STATE, `${JSON.stringify(state, undefined, 2)}\n`)
  if (due.length > 0) await syncDirectory(root)
  await rename(join(root, temporary), join(root, STATE))
  await syncDirectory(root)
  await finish(root, state)
}

/** Writes what will replace the file `target`, and gives its name. */
async function writeTemporary(
  root: string,
  target: string,
  text: string | AsyncIterable<string>,
): Promise<string> {
  const name = `.mirror-${randomUUID()}.tmp`
  const old = await regularFile(join(root, target))
  const file = await open(join(root, name), 'wx', old ? 0o600 : 0o666)
  try {
    await inherit(file, root, old)
    await writeFile(file, text)
    await file.sync()
  } finally {
    await file.close()
  }
  return name
}

/** Inside a JSON string a quote is escaped, and no key has a field called `value`, so this ends the key. */
const AFTER_KEY = ',"value":'
const headOf = (key: Key): string => `{"key":${print(Array.isArray(key) && key.length === 1 ? key[0] : key)}`

function printRecord({ key, value, expiresAt, storeVersion }: MirrorRecord): string {
  const version = storeVersion === undefined ? '' : `,"storeVersion":${storeVersion}`
  return `${headOf(key)}${AFTER_KEY}${print(value)}${expiresAt === undefined ? '' : `,"expiresAt":${expiresAt}`}${version}}`
}

function parseRecord(line: string, path: string): MirrorRecord {
  try {
    const { key, value, expiresAt, storeVersion } = JSON.parse(line) as MirrorRecord & {
      key: Json
      value: Json
    }
    return mirrorRecord(fromJson(key) as Key, fromJson(value), expiresAt, storeVersion)
  } catch (cause) {
    throw damaged(path, cause)
  }
}

async function* printAll(records: AsyncIterable<MirrorRecord>): AsyncGenerator<string> {
  for await (const record of records) yield printRecord(record)
}

/** A changed record keeps its line, so that a diff of the file is small. */
async function* merge(path: string, { records, deleted }: StoreBatch): AsyncGenerator<string> {
  const gone = new Set<string>()
  await mapInSlices(deleted, (key) => gone.add(headOf(key)))
  const fresh = new Map<string, string>()
  for await (const record of records) await paced(fresh.set(headOf(record.key), printRecord(record)))
  for await (const line of linesOf(path)) {
    const head = line.slice(0, line.indexOf(AFTER_KEY))
    if (!gone.has(head)) yield fresh.get(head) ?? line
    fresh.delete(head)
  }
  yield* fresh.values()
}

async function* asArray(lines: AsyncIterable<string>): AsyncGenerator<string> {
  let [text, separator] = ['[', '\n']
  for await (const line of lines) {
    text += separator + line
    separator = ',\n'
    if (text.length < WRITE_CHARS) continue
    yield text
    text = ''
  }
  yield `${text}\n]\n`
}

/** The lines that hold records, without their commas. */
async function* linesOf(path: string): AsyncGenerator<string> {
  const file = await open(path).catch((error: unknown) => {
    throw hasCode(error, 'ENOENT') ? damaged(path, error) : error
  })
  let [rest, last] = ['', '']
  for await (const chunk of file.createReadStream({ encoding: 'utf8' })) {
    const lines = (chunk as string).split('\n')
    lines[0] = rest + lines[0]
    rest = lines.pop() ?? ''
    for (const line of lines) {
      last = line.trimEnd()
      if (last.startsWith('{"key":')) yield last.endsWith(',') ? last.slice(0, -1) : last
      else if (last !== '[' && last !== ']') throw damaged(path, 'a line is not a record')
    }
  }
  if ((rest || last) !== ']') throw damaged(path, 'it is cut short')
}
