// The routes, behind a rate limiter.
import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http'
import { CairnError, type Database } from 'cairnkv'
import { adminHandler, collectMetrics } from 'cairnkv/admin'
import { Registry } from 'prom-client'
import { Credentials, openAccounts, SignUp } from './accounts.mjs'
import { check, HttpError, readJson, send, tokenOf } from './http.mjs'

export interface Settings {
  adminToken: string
  backupDirectory: string
  loginMs: number
  requestsPerMinute: number
}

export async function createApp(db: Database, settings: Settings): Promise<RequestListener> {
  const accounts = await openAccounts(db, settings.loginMs)
  const requests = await db.counters<string>('requests')
  const registry = new Registry()
  collectMetrics(db, registry)
  const { adminToken: token, backupDirectory } = settings
  const admin = adminHandler(db, { token, backupDirectory, prefix: '/admin' })

  /** The ttl applies when a counter starts, so each address gets a fresh allowance a minute after its first request. */
  async function limit(request: IncomingMessage): Promise<void> {
    const count = await requests.add(request.socket.remoteAddress ?? '', 1, { ttl: 60_000 })
    if (count > settings.requestsPerMinute) throw new HttpError(429, 'too many requests; wait a minute')
  }

  async function route(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const url = request.url ?? ''
    const [path] = url.split('?', 1)
    if (path.startsWith('/admin/')) return admin(request, response)
    const call = `${request.method} ${path}`
    if (call === 'GET /metrics') {
      const text = await registry.metrics()
      return void response.writeHead(200, { 'content-type': registry.contentType }).end(text)
    }

    await limit(request)
    switch (call) {
      case 'POST /users':
        return send(response, 201, await accounts.signUp(check(SignUp, await readJson(request))))
      case 'GET /users': {
        await accounts.whoIs(tokenOf(request))
        const city = new URLSearchParams(url.slice(path.length)).get('city')
        return send(response, 200, await accounts.livingIn(check(SignUp.shape.city, city)))
      }
      case 'POST /login':
        return send(response, 201, await accounts.logIn(check(Credentials, await readJson(request))))
      case 'DELETE /login':
        return send(response, 200, await accounts.logOut(tokenOf(request)))
      case 'GET /me':
        return send(response, 200, await accounts.whoIs(tokenOf(request)))
      default:
        throw new HttpError(404, `there is no route ${call}`)
    }
  }

  return (request, response) => {
    route(request, response).catch((error: unknown) => {
      if (error instanceof HttpError) return send(response, error.status, { error: error.message })
      if (error instanceof CairnError && error.code === 'INVALID_KEY')
        return send(response, 400, { error: 'the text is not valid Unicode' })
      console.error(error)
      send(response, 500, { error: 'the request failed' })
    })
  }
}
