import { spawnSync } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import test from 'ava'
import { tool } from '../scripts/lib/process.mjs'

for (const [resolution, file] of [
  ['node16', 'tsconfig.json'],
  ['bundler', 'tsconfig.bundler.json'],
]) {
  test(`the types of the adapters fit their hosts under ${resolution} resolution`, (t) => {
    const project = fileURLToPath(new URL(`types/adapters/${file}`, import.meta.url))
    const [command, ...args] = tool('typescript', 'tsc')
    t.like(spawnSync(command, [...args, '-p', project], { encoding: 'utf8' }), { stdout: '', status: 0 })
  })
}
