// Starts the server, and on a signal finishes its requests before it closes the database.
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { open } from 'cairnkv'
import { z } from 'zod'
import { createApp } from './app.mjs'

const GRACE_MS = 10_000

const positive = z.coerce.number().int().positive()
const parsed = z
  .object({
    PORT: z.coerce.number().int().min(0).max(65_535).default(3000),
    DATA_DIR: z.string().min(1).default(join(tmpdir(), 'cairnkv-server')),
    ADMIN_TOKEN: z.string().min(1).optional(),
    LOGIN_MS: positive.default(3_600_000),
    REQUESTS_PER_MINUTE: positive.default(100),
  })
  .safeParse(process.env)
if (!parsed.success) {
  console.error(z.prettifyError(parsed.error))
  process.exit(2)
}
const env = parsed.data
const adminToken = env.ADMIN_TOKEN ?? randomBytes(24).toString('base64url')

// Windows has no SIGTERM, so process managers send a message there.
const stopRequested = new Promise<void>((stop) => {
  process.on('SIGINT', stop).on('SIGTERM', stop)
  process.on('message', (message) => message === 'shutdown' && stop())
})

const db = await open(join(env.DATA_DIR, 'db'))
const app = await createApp(db, {
  adminToken,
  backupDirectory: join(env.DATA_DIR, 'backups'),
  loginMs: env.LOGIN_MS,
  requestsPerMinute: env.REQUESTS_PER_MINUTE,
})
const server = createServer(app).listen(env.PORT, '127.0.0.1')
await once(server, 'listening')
console.log(`Data is in ${env.DATA_DIR}`)
if (!env.ADMIN_TOKEN) console.log(`The admin token is ${adminToken}`)
console.log(`Listening on http://127.0.0.1:${(server.address() as AddressInfo).port}`)

await stopRequested
server.close()
console.log('Stopping')
// A connection that was busy at the close would otherwise be kept alive after its answer.
setInterval(() => server.closeIdleConnections(), 50).unref()
setTimeout(() => server.closeAllConnections(), GRACE_MS).unref()
await once(server, 'close')
await db.close()
console.log('Stopped')
process.disconnect?.()
