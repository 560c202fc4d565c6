// One request and its response, whichever framework brought them.
import type { IncomingMessage, ServerResponse } from 'node:http'
import { finished } from 'node:stream'
import { isObject } from '../../util/options.js'
import { badRequest, HttpError } from './http-error.js'

const MAX_BODY_BYTES = 4096

/** What Express and Fastify add to Node's objects, or wrap them in. */
interface FrameworkRequest {
  raw?: IncomingMessage
  body?: unknown
  originalUrl?: string
  routeOptions?: { url?: string }
}
interface FrameworkResponse {
  raw?: ServerResponse
  code(status: number): unknown
  headers(headers: Record<string, string>): unknown
  send(body: string): PromiseLike<unknown>
}

export class HttpExchange {
  readonly incoming: IncomingMessage
  readonly #outgoing: ServerResponse
  readonly #request: FrameworkRequest
  readonly #response: FrameworkResponse

  constructor(request: object, response: object) {
    this.#request = request
    this.#response = response as FrameworkResponse
    this.incoming = this.#request.raw ?? (request as IncomingMessage)
    this.#outgoing = this.#response.raw ?? (response as ServerResponse)
  }

  /** The part of the URL below the mount point, or `undefined` if it is not below it. Dots are not resolved. */
  target(prefix: string | undefined): { path: string; query: string } | undefined {
    const { originalUrl, routeOptions } = this.#request
    const url = (prefix === undefined ? undefined : originalUrl) ?? this.incoming.url ?? ''
    const [path] = url.split('?', 1)
    const query = url.slice(path.length + 1)
    if (prefix !== undefined)
      return path.startsWith(`${prefix}/`) ? { path: path.slice(prefix.length), query } : undefined
    const depth = routeOptions?.url?.endsWith('/*') ? routeOptions.url.split('/').length - 1 : 1
    return { path: `/${path.split('/').slice(depth).join('/')}`, query }
  }

  /** The JSON object in the body, which is `{}` when there is no body. */
  async fields(): Promise<Record<string, unknown>> {
    if (Number(this.incoming.headers['content-length']) > MAX_BODY_BYTES) throw tooLarge()
    const body = this.incoming.readableEnded ? this.#request.body : await this.#read()
    const fields = typeof body === 'string' || Buffer.isBuffer(body) ? parse(body.toString()) : body
    if (fields === undefined) return {}
    if (!isObject(fields)) throw badRequest('the body must be a JSON object')
    return fields
  }

  /** Aborts when the caller hangs up. */
  signal(): AbortSignal {
    const gone = new AbortController()
    finished(this.#outgoing, () => gone.abort())
    return gone.signal
  }

  async respond(status: number, value: unknown, extra: Record<string, string> = {}): Promise<void> {
    const body = `${JSON.stringify(value)}\n`
    const headers = {
      'content-type': 'application/json; charset=utf-8',
      'content-length': String(Buffer.byteLength(body)),
      'cache-control': 'no-store',
      ...extra,
    }
    const reply = this.#response
    if (this.#outgoing.headersSent) return
    if (!reply.raw) return void this.#outgoing.writeHead(status, headers).end(body)
    // Through Fastify, so that its hooks and the headers that they set apply.
    reply.code(status)
    reply.headers(headers)
    await reply.send(body)
  }

  /** Listens rather than iterates: leaving a loop early would destroy the socket before the answer. */
  #read(): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      const chunks: Buffer[] = []
      let size = 0
      this.incoming.on('data', (chunk: Buffer | string) => {
        size += Buffer.byteLength(chunk)
        if (size > MAX_BODY_BYTES) reject(tooLarge())
        else chunks.push(Buffer.from(chunk))
      })
      finished(this.incoming, (error) =>
        error ? reject(badRequest('the body was cut off')) : resolve(Buffer.concat(chunks)),
      )
    })
  }
}

function parse(text: string): unknown {
  try {
    return text === '' ? undefined : JSON.parse(text)
  } catch {
    throw badRequest('the body is not valid JSON')
  }
}

function tooLarge(): HttpError {
  const message = `the body is over ${MAX_BODY_BYTES} bytes; send only the route's fields`
  return new HttpError(413, 'BODY_TOO_LARGE', message, { connection: 'close' })
}
