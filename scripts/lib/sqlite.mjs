// better-sqlite3 may take minutes to compile, so installs skip its script, and what needs it asks here.
import { join } from 'node:path'
import { withLock } from './lock.mjs'
import { npm, root, step, works } from './process.mjs'

/** @param {string} [project] The folder whose node_modules holds it. */
export function buildSqlite(project = root) {
  return withLock('sqlite', async () => {
    const probe = "new (require('better-sqlite3'))(':memory:').close()"
    if (works([process.execPath, '--input-type=commonjs', '-e', probe], project)) return
    const title = 'Building better-sqlite3 (this can take minutes, and a C++ compiler)'
    await step(title, [...npm(), 'run', 'install'], join(project, 'node_modules', 'better-sqlite3'))
  })
}
