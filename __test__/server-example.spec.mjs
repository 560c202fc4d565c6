import { fork } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync } from 'node:fs'
import { request } from 'node:http'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import test from 'ava'
import { buildExamples } from '../scripts/lib/targets.mjs'
import { outlive, until } from './support/checks.mjs'
import { inMode, temporaryDirectory } from './support/modes.mjs'

const main = fileURLToPath(new URL('../examples/dist/server/main.mjs', import.meta.url))
const credentials = { email: 'a@example.com', password: 'long enough' }
const user = { ...credentials, name: 'A', city: 'Oslo' }

test.before(() => buildExamples())

async function start(t, env) {
  const child = fork(main, { env: { ...process.env, PORT: '0', ADMIN_TOKEN: 'admin', ...env }, silent: true })
  const closed = once(child, 'close')
  t.teardown(() => (child.kill('SIGKILL'), closed))
  let output = ''
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (output += text))
  const printed = (pattern) =>
    until(`it prints ${pattern}`, () => {
      if (!pattern.test(output) && child.exitCode !== null) throw new Error(output)
      return pattern.test(output)
    })
  await printed(/http:\S+\n/)
  const [url] = /http:\S+/.exec(output)
  return {
    url,
    printed,
    async call(method, path, token = '', body) {
      const headers = { authorization: `Bearer ${token}` }
      const response = await fetch(url + path, { method, headers, body: JSON.stringify(body) })
      return {
        status: response.status,
        body: await (path === '/metrics' ? response.text() : response.json()),
      }
    },
    async stop() {
      if (process.platform === 'win32') child.send('shutdown')
      else child.kill('SIGTERM')
      t.deepEqual(await closed, [0, null])
      t.regex(output, /http:\S+\nStopping\nStopped\n$/)
    },
  }
}

inMode('btree', 'the example server answers each of its routes', async (t) => {
  const DATA_DIR = temporaryDirectory(t)
  const { call, stop } = await start(t, { DATA_DIR })
  const { id } = (await call('POST', '/users', '', user)).body
  t.is((await call('POST', '/users', '', { ...user, email: 'A@example.com' })).status, 409)
  t.is((await call('POST', '/users', '', { name: 'B' })).status, 400)
  t.is((await call('POST', '/login', '', { ...credentials, password: 'not the one' })).status, 401)
  const { token } = (await call('POST', '/login', '', credentials)).body
  t.deepEqual((await call('GET', '/me', token)).body, { id, name: 'A', email: user.email, city: 'Oslo' })
  t.deepEqual((await call('GET', '/users?city=Oslo', token)).body, [{ id, name: 'A' }])
  t.deepEqual((await call('GET', '/users?city=Rome', token)).body, [])
  t.deepEqual((await call('DELETE', '/login', token)).body, { loggedOut: true })
  t.is((await call('GET', '/me', token)).status, 401)
  t.is((await call('GET', '/nothing')).status, 404)
  t.regex((await call('GET', '/metrics')).body, /^cairnkv_records\{store="users"\} 1$/m)

  t.is((await call('GET', '/admin/stats', token)).status, 401)
  t.is((await call('GET', '/admin/stats', 'admin')).body.engine, 'btree')
  const { name } = (await call('POST', '/admin/backup', 'admin')).body
  t.deepEqual(readdirSync(join(DATA_DIR, 'backups')), [name])
  t.is((await call('POST', '/admin/benchmark', 'admin', { records: 10 })).status, 200)
  t.is((await call('DELETE', '/admin/stores/logins', 'admin')).status, 200)
  t.is((await call('POST', '/admin/reset', 'admin')).status, 200)
  t.is((await call('POST', '/users', '', user)).status, 201)
  await stop()
})

inMode('btree', 'the example server finishes a request as it stops, expires logins and limits', async (t) => {
  const env = { DATA_DIR: temporaryDirectory(t), LOGIN_MS: '20', REQUESTS_PER_MINUTE: '3' }
  const first = await start(t, env)
  const body = JSON.stringify(user)
  const headers = { 'content-length': body.length, expect: '100-continue' }
  const signUp = request(`${first.url}/users`, { method: 'POST', headers })
  await once(signUp, 'continue')
  const stopped = first.stop()
  await first.printed(/Stopping/)
  const [response] = await once(signUp.end(body), 'response')
  t.is(response.resume().statusCode, 201)
  await stopped

  const { call, stop } = await start(t, env)
  const login = await call('POST', '/login', '', credentials)
  t.is(login.status, 201)
  await outlive(20)
  t.is((await call('GET', '/me', login.body.token)).status, 401)
  t.is((await call('GET', '/me', login.body.token)).status, 429)
  await stop()
})
