// Publishes a release to a local registry, and uses it from projects outside the checkout.
import assert from 'node:assert/strict'
import { cpSync, existsSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { after, before, describe, test } from 'node:test'
import { buildSync } from 'esbuild'
import { npm, readJson, root, tool } from '../scripts/lib/process.mjs'
import { binaryName, platforms, stageRelease } from '../scripts/lib/release.mjs'
import { emptyFolder, newProject, node, RECORD, run, script, tools } from './support/projects.mjs'
import { startRegistry } from './support/registry.mjs'

const { version, exports: entries, napi } = readJson(join(root, 'package.json'))
const platform = platforms.find((name) => existsSync(join(root, binaryName(name))))
const binaryPackage = `cairnkv-${platform}`
const installed = (project, ...path) => join(project, 'node_modules', ...path)

describe('a release', () => {
  let registry, staged, project

  before(async () => {
    registry = await startRegistry()
    staged = stageRelease(emptyFolder('release'), root)
    await registry.publishDependencies()
    for (const folder of staged) await registry.publish(folder)
    project = newProject('app')
    await registry.npm(project, 'install', 'cairnkv')
  })
  after(() => registry?.stop())

  function copyOfProject(name) {
    const copy = emptyFolder(name)
    cpSync(project, copy, { recursive: true })
    return copy
  }

  async function loadFailure(cwd) {
    const probe = "try { require('cairnkv') } catch (e) { console.log(e.code, e.message) }"
    return node(cwd, '-e', probe)
  }

  test('has no script and no binary in its root package, and pins a package for every target', () => {
    const manifest = readJson(installed(project, 'cairnkv', 'package.json'))
    assert.equal(manifest.scripts, undefined)
    assert.ok(!readdirSync(installed(project, 'cairnkv')).some((name) => name.endsWith('.node')))
    assert.equal(platforms.length, napi.targets.length)
    for (const name of platforms) assert.equal(manifest.optionalDependencies[`cairnkv-${name}`], version)
  })

  for (const file of ['import.mjs', 'require.cjs']) {
    test(`stores and reads a record through ${file}, with no compiler on the path`, async () => {
      assert.equal((await run([process.execPath, file], project, { PATH: '' })).stdout, RECORD)
    })
  }

  test('has every entry point, each lacking at most an optional peer', async () => {
    const { peerDependencies = {} } = readJson(installed(project, 'cairnkv', 'package.json'))
    const probe = `for (const path of ${JSON.stringify(Object.keys(entries))}) {
      try { require('cairnkv' + path.slice(1)) } catch (e) { console.log(path, e.message.split('\\n')[0]) }
    }`
    const failures = (await node(project, '-e', probe)).split('\n').filter(Boolean)
    const peers = Object.keys(peerDependencies)
    assert.deepEqual(
      failures.filter((line) => !peers.some((peer) => line.includes(`'${peer}'`))),
      [],
    )
  })

  for (const [moduleResolution, module, extension] of [
    ['node16', 'node16', 'mts'],
    ['node16', 'node16', 'cts'],
    ['bundler', 'esnext', 'mts'],
  ]) {
    test(`compiles and runs as .${extension} with ${moduleResolution} resolution`, async () => {
      const name = `typed-${moduleResolution}`
      cpSync(join(project, 'typed.ts'), join(project, `${name}.${extension}`))
      const types = { types: ['node'], typeRoots: [installed(root, '@types')] }
      const compilerOptions = { module, moduleResolution, target: 'es2022', strict: true, ...types }
      const config = { compilerOptions, files: [`${name}.${extension}`] }
      writeFileSync(join(project, 'tsconfig.json'), JSON.stringify(config))
      await run(tool('typescript', 'tsc'), project)
      assert.equal(await node(project, `${name}.${extension.replace('ts', 'js')}`), RECORD)
    })
  }

  test('is clean under publint', async () => {
    for (const folder of staged) await node(folder, script('publint'), '--strict', '--pack=npm')
  })

  test('is clean under are-the-types-wrong', async () => {
    await node(staged.at(-1), script('@arethetypeswrong/cli', 'attw'), '--pack', '--no-definitely-typed')
  })

  const skip = `${process.platform}-${process.arch}` !== 'linux-x64' && 'the runtimes are for Linux x64'
  const runtimes = {
    'Node 20': ['node-20/bin/node'],
    'Node 22': ['node-22/bin/node'],
    'Node 24': ['node-24/bin/node'],
    Bun: ['@oven/bun-linux-x64/bin/bun', '--no-install'],
    Deno: [
      '@deno/linux-x64-glibc/deno',
      'run',
      '--allow-read',
      '--allow-write',
      '--allow-ffi',
      '--allow-sys',
    ],
  }
  for (const [name, [program, ...flags]] of Object.entries(runtimes)) {
    test(`runs on ${name}`, { skip }, async () => {
      const env = { DENO_DIR: join(project, '.deno'), DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1' }
      for (const file of ['import.mjs', 'require.cjs']) {
        assert.equal((await run([join(tools, program), ...flags, file], project, env)).stdout, RECORD)
      }
    })
  }

  for (const [format, file] of Object.entries({ esm: 'main.mjs', cjs: 'main.cjs' })) {
    function bundle(outfile, options) {
      const js =
        "import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);"
      const banner = format === 'esm' ? { js } : {}
      const entryPoints = [join(project, 'import.mjs')]
      buildSync({ entryPoints, bundle: true, platform: 'node', format, banner, outfile, ...options })
      return outfile
    }
    const runElsewhere = (name, outfile) => node(emptyFolder(`cwd-${name}-${format}`), outfile)

    test(`works left out of an esbuild ${format} bundle`, async () => {
      const outfile = bundle(join(project, 'external', file), { external: ['cairnkv'] })
      assert.equal(await runElsewhere('external', outfile), RECORD)
    })

    test(`works inside an esbuild ${format} bundle that can reach node_modules`, async () => {
      assert.equal(await runElsewhere('inside', bundle(join(project, 'inside', file))), RECORD)
    })

    test(`works inside a lone esbuild ${format} bundle once the binary is next to it`, async () => {
      const folder = emptyFolder(`lone-${format}`)
      const outfile = bundle(join(folder, file))
      await assert.rejects(node(folder, outfile), new RegExp(`copy its ${binaryName(platform)} next to`))
      cpSync(installed(project, binaryPackage, binaryName(platform)), join(folder, binaryName(platform)))
      assert.equal(await runElsewhere('lone', outfile), RECORD)
    })
  }

  test('passes two identical Jest files in one process', async () => {
    for (const name of ['a', 'b']) cpSync(join(project, 'realm.jest.cjs'), join(project, `${name}.test.js`))
    const flags = ['--runInBand', '--json', '--no-watchman', `--cacheDirectory=${emptyFolder('jest')}`]
    const result = JSON.parse(await node(project, script('jest'), ...flags))
    assert.equal(result.numPassedTestSuites, 2)
  })

  test('names a missing platform package, and a command that cures it', async () => {
    const broken = copyOfProject('missing')
    rmSync(installed(broken, binaryPackage), { recursive: true })
    const failure = await loadFailure(broken)
    assert.match(failure, new RegExp(`^UNSUPPORTED_PLATFORM the package ${binaryPackage},`))
    await registry.npm(broken, ...failure.match(/`npm (install \S+)`/)[1].split(' '))
    assert.equal(await node(broken, 'require.cjs'), RECORD)
  })

  test('refuses a platform package of another version', async () => {
    const broken = copyOfProject('mismatched')
    const manifest = installed(broken, binaryPackage, 'package.json')
    writeFileSync(manifest, JSON.stringify({ ...readJson(manifest), version: '0.0.1' }))
    const expected = `^UNSUPPORTED_PLATFORM cairnkv is version ${version} but ${binaryPackage} is 0.0.1; run`
    assert.match(await loadFailure(broken), new RegExp(expected))
  })

  test('names a binary that does not load', async () => {
    const broken = copyOfProject('damaged')
    writeFileSync(installed(broken, binaryPackage, binaryName(platform)), 'not a library')
    const expected = `^UNSUPPORTED_PLATFORM cannot load .*${binaryName(platform)} \\(.*install again`
    assert.match(await loadFailure(broken), new RegExp(expected, 's'))
  })

  test('is refused before anything is published if the tag is wrong or a platform is missing', async () => {
    const release = (tag) => node(root, 'scripts/release.mjs', tag, project)
    await assert.rejects(release('v0.0.0'), /package.json calls for v/)
    await assert.rejects(release(`v${version}`), /lacks cairnkv.darwin-arm64.node/)
  })

  test('is not needed by the tarball of a plain npm pack, which holds its own binary', async () => {
    const packed = newProject('from-tarball')
    await run([...npm(), 'pack', `--pack-destination=${packed}`], root, { CAIRNKV_KEEP_ADDON: '1' })
    await registry.npm(packed, 'install', `./cairnkv-${version}.tgz`)
    assert.ok(!existsSync(installed(packed, binaryPackage)))
    assert.equal(await node(packed, 'import.mjs'), RECORD)
  })
})
