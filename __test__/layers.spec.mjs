import { execFileSync } from 'node:child_process'
import { readdirSync, readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join, posix, sep } from 'node:path'
import test from 'ava'

const require = createRequire(import.meta.url)
const root = dirname(require.resolve('cairnkv/package.json'))
const entries = Object.keys(require('cairnkv/package.json').exports)
  .filter((subpath) => subpath !== './package.json')
  .map((subpath) => `cairnkv${subpath.slice(1)}`)
const layers = entries.filter((entry) => entry !== 'cairnkv')

function layersLoadedBy(entry) {
  const program = `import('${entry}').then(() => console.log(JSON.stringify(Object.keys(require.cache))))`
  const files = JSON.parse(execFileSync(process.execPath, ['-e', program], { cwd: root, encoding: 'utf8' }))
  return layers.filter((layer) =>
    files.some((file) => file.startsWith(dirname(require.resolve(layer)) + sep)),
  )
}

test('importing cairnkv alone loads no file of any layer', (t) => {
  t.deepEqual(layersLoadedBy('cairnkv'), [])
  t.deepEqual(layersLoadedBy('cairnkv/lru'), ['cairnkv/lru'])
})

for (const entry of entries) {
  test(`${entry} has the same named exports through import and require`, async (t) => {
    const { default: _default, __esModule, 'module.exports': _whole, ...imported } = await import(entry)
    t.not(Object.keys(imported).length, 0)
    t.deepEqual(imported, { ...require(entry) })
  })
}

const RELATIVE_IMPORT = /(?:from |import\(|require\()['"](\.[^'"]*)\.js['"]/g

/** What each file imports, by its path without an extension, from the sources or from what they compile to. */
function importsIn(directory, extension) {
  const below = readdirSync(join(directory, 'src'), { recursive: true })
  const files = [`index${extension}`, ...below.map((file) => `src/${file.replaceAll(sep, '/')}`)]
  return new Map(
    files
      .filter((file) => file.endsWith(extension))
      .map((file) => [
        file.slice(0, -extension.length),
        [...readFileSync(join(directory, file), 'utf8').matchAll(RELATIVE_IMPORT)].map(([, path]) =>
          posix.join(posix.dirname(file), path),
        ),
      ]),
  )
}

const written = importsIn(root, '.ts')
const atRunTime = importsIn(join(root, 'dist'), '.js')

/** Each folder imports only from those before it. */
const FOLDERS = ['util', 'encoding', 'native', 'db', 'layers', 'cli']
const rankOf = (file) => FOLDERS.indexOf(file.split('/')[1])
const layerOf = (file) => /^src\/layers\/(\w+)\//.exec(file)?.[1]

function loadedBy(file) {
  const loaded = new Set(atRunTime.get(file))
  for (const each of loaded) for (const next of atRunTime.get(each)) loaded.add(next)
  return loaded
}

function importsWhere(isWrong) {
  return [...written].flatMap(([file, targets]) =>
    targets.filter((target) => isWrong(file, target)).map((target) => `${file} imports ${target}`),
  )
}

test('no file loads itself through its imports', (t) => {
  t.true(loadedBy('index').has('src/native/addon'))
  t.deepEqual(
    [...atRunTime.keys()].filter((file) => loadedBy(file).has(file)),
    [],
  )
})

test('each folder of src imports only from those before it, types included', (t) => {
  t.deepEqual(readdirSync(join(root, 'src')).toSorted(), FOLDERS.toSorted())
  t.deepEqual(written.get('index'), ['src/db/index'])
  t.deepEqual(
    importsWhere((file, target) => file !== 'index' && (target === 'index' || rankOf(target) > rankOf(file))),
    [],
  )
})

test('the layers and the command line reach the database only through src/db/index.ts', (t) => {
  t.true(written.get('src/layers/relation/open').includes('src/db/index'))
  t.deepEqual(
    importsWhere(
      (file, target) =>
        rankOf(file) > FOLDERS.indexOf('db') &&
        /^src\/(db|native)\//.test(target) &&
        target !== 'src/db/index',
    ),
    [],
  )
})

test('a layer is imported only through its index.ts, and never by what the layers share', (t) => {
  const isWrong = (file, target) => {
    const [from, to] = [layerOf(file), layerOf(target)]
    if (!to || to === 'shared' || from === to) return false
    return from === 'shared' || target !== `src/layers/${to}/index`
  }
  t.deepEqual(importsWhere(isWrong), [])
})
