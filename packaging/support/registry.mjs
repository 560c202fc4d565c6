// A registry on loopback with no uplink: it holds what the tests publish, and nothing else.
import { once } from 'node:events'
import { cpSync, existsSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { runServer } from 'verdaccio'
import { npm, readJson, root } from '../../scripts/lib/process.mjs'
import { emptyFolder, run } from './projects.mjs'

export async function startRegistry() {
  const home = emptyFolder('registry')
  const server = await runServer({
    self_path: home,
    storage: join(home, 'storage'),
    auth: { htpasswd: { file: join(home, 'htpasswd') } },
    packages: { '**': { access: '$all', publish: '$all' } },
    max_body_size: '200mb',
    web: { enable: false },
    log: { type: 'stdout', level: 'fatal' },
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const host = `127.0.0.1:${server.address().port}`
  // npm will not publish without a token, though this registry asks for none.
  writeFileSync(join(home, 'npmrc'), `//${host}/:_authToken=none\n`)
  const flags = [
    `--registry=http://${host}/`,
    `--userconfig=${join(home, 'npmrc')}`,
    `--cache=${join(home, 'cache')}`,
    '--noproxy=127.0.0.1',
    '--ignore-scripts',
    '--no-audit',
    '--no-update-notifier',
  ]
  const client = (cwd, ...args) => run([...npm(), ...args, ...flags], cwd)
  const publish = (folder) => client(folder, 'publish', '--tag=latest')

  /** Publishes the checkout's copies of what cairnkv depends on at run time. */
  async function publishDependencies() {
    const published = new Set()
    for (const [path, locked] of Object.entries(readJson(join(root, 'package-lock.json')).packages)) {
      if (path === '' || locked.dev || locked.devOptional || !existsSync(join(root, path))) continue
      const manifest = readJson(join(root, path, 'package.json'))
      const id = `${manifest.name}@${manifest.version}`
      if (published.has(id)) continue
      const copy = join(home, `dependency-${published.add(id).size}`)
      cpSync(join(root, path), copy, { recursive: true })
      // `publishConfig` could name another registry.
      const local = { ...manifest, publishConfig: undefined, scripts: undefined }
      writeFileSync(join(copy, 'package.json'), JSON.stringify(local))
      await publish(copy)
    }
  }

  return { npm: client, publish, publishDependencies, stop: () => server.close().closeAllConnections() }
}
