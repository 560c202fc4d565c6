import { execFileSync } from 'node:child_process'
import { createRequire } from 'node:module'
import { dirname, sep } from 'node:path'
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
