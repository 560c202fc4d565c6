import { randomBytes } from 'node:crypto'
import { destroy } from 'cairnkv'
import { startPostgres } from '../../scripts/lib/postgres.mjs'

let started

/** The server of the test run. A file that is run by hand starts one, which ends with it. */
export async function serverUrl() {
  return process.env.CAIRNKV_TEST_POSTGRES ?? (await (started ??= startPostgres())).url
}

/** Options that open a database of this test's own, which is dropped when the test ends. */
export async function temporaryTable(t) {
  const [path, table] = [await serverUrl(), `test_${randomBytes(8).toString('hex')}`]
  t.teardown(() => destroy(path, { table }))
  return { path, table }
}

/** A server that the test may restart or stop without disturbing others. */
export async function ownServer(t) {
  const server = await startPostgres()
  t.teardown(() => server.stop())
  return server
}
