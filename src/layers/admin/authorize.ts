// Decides who is let in.
import { createHash, timingSafeEqual } from 'node:crypto'
import { invalidOption } from '../../util/options.js'
import type { AdminOptions, AdminRequest } from './types.js'

/** Digests all have the same length, so comparing them does not reveal the token's length. */
function digest(token: string): Buffer {
  return createHash('sha256').update(token).digest()
}

export function authorizer<Request extends AdminRequest>({
  token,
  authorize,
}: AdminOptions<Request>): (request: Request) => Promise<boolean> {
  if (token === undefined && authorize === undefined)
    throw invalidOption('adminHandler can empty the database; give it a token or an authorize function')
  // The message leaves the token out: a token with a stray line end is still a secret.
  if (token !== undefined && (typeof token !== 'string' || !/^[!-~]+$/.test(token)))
    throw invalidOption('the token of adminHandler must be a non-empty string of ASCII, without white space')
  const expected = token === undefined ? undefined : digest(token)

  return async (request) => {
    const { authorization, 'sec-fetch-site': site } = request.headers
    if (expected) {
      const given = /^Bearer +(\S+)$/i.exec(String(authorization))?.[1] ?? ''
      if (!timingSafeEqual(digest(given), expected)) return false
    } else if (site === 'cross-site' && request.method === 'POST') {
      // `authorize` may trust a cookie, which a browser also sends with another site's form.
      return false
    }
    return authorize === undefined || (await authorize(request)) === true
  }
}
