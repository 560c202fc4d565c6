import type * as http from 'node:http'
import type * as cairnkv from 'cairnkv'
import type { FastifyInstance } from 'fastify'

declare global {
  const restore: typeof cairnkv.restore
  const signal: AbortSignal
  const createServer: typeof http.createServer

  const fastifyApp: FastifyInstance
  // Express ships no types. Its requests and responses extend those of node:http.
  const expressApp: { use(path: string, handler: http.RequestListener): void }
}
