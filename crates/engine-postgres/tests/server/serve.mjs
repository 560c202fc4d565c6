// Runs a server for one Rust test: each line of input restarts it, and the end of input stops it.
import { createInterface } from 'node:readline'

import { startPostgres } from '../../../../scripts/lib/postgres.mjs'

let server
for await (const line of createInterface({ input: process.stdin })) {
  if (server) await server.restart(JSON.parse(line))
  else server = await startPostgres(JSON.parse(line))
  console.log(server.url)
}
await server?.stop()
