import type { IncomingMessage, ServerResponse } from 'node:http'
import { z } from 'zod'

const MOST_BODY_BYTES = 4096

export class HttpError extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message)
  }
}

export function send(response: ServerResponse, status: number, value: unknown): void {
  response.writeHead(status, { 'content-type': 'application/json' }).end(`${JSON.stringify(value)}\n`)
}

export function tokenOf(request: IncomingMessage): string {
  return request.headers.authorization?.replace(/^Bearer /i, '') ?? ''
}

export function check<T>(schema: z.ZodType<T>, value: unknown): T {
  const result = schema.safeParse(value)
  if (!result.success) throw new HttpError(400, z.prettifyError(result.error))
  return result.data
}

export async function readJson(request: IncomingMessage): Promise<unknown> {
  // Node delivers no more than the stated length, so checking that bounds the body.
  const length = request.headers['content-length']
  if (length === undefined) throw new HttpError(411, 'send a JSON body with a Content-Length')
  if (Number(length) > MOST_BODY_BYTES) throw new HttpError(413, `the body is over ${MOST_BODY_BYTES} bytes`)
  try {
    return JSON.parse(Buffer.concat(await request.toArray()).toString())
  } catch {
    throw new HttpError(400, 'the body is not JSON')
  }
}
