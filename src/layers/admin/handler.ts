import type { Database } from '../../db/index.js'
import { checkedOptions } from '../../util/checked-options.js'
import { pathOf } from '../../util/location.js'
import * as is from '../../util/options.js'
import { reporter } from '../../util/reporter.js'
import { databaseRule } from '../../util/rules.js'
import { authorizer } from './authorize.js'
import { HttpExchange } from './exchange.js'
import { badRequest, fieldsOf, HttpError, toHttpError } from './http-error.js'
import { type Context, routeOf } from './routes.js'
import type { AdminHandler, AdminOptions, AdminRequest } from './types.js'

const rules: is.Rules<AdminOptions> = {
  token: is.anything,
  authorize: is.callable,
  backupDirectory: is.anything,
  prefix: is.rule(
    "a path such as '/admin'",
    (value) => typeof value === 'string' && /^\/[^?#]*$/.test(value),
  ),
  onReset: is.callable,
  onError: is.callable,
}

/** The job that is running on each database handle, whichever handler started it. */
const running = new WeakMap<Database, string>()

/**
 * Makes a request handler for `node:http`, Express or Fastify that serves `GET /stats`, `POST /backup`,
 * `DELETE /stores/<name>`, `POST /reset` and `POST /benchmark`. Without `token` or `authorize` it throws.
 */
export function adminHandler<Request extends AdminRequest = AdminRequest>(
  db: Database,
  options: AdminOptions<Request>,
): AdminHandler<Request> {
  is.checkArgument('the first argument of adminHandler', db, databaseRule)
  // The argument may be the token itself, so the message does not show it.
  if (!is.isObject(options as unknown))
    throw is.invalidOption('adminHandler needs options with a token or an authorize function')
  options = checkedOptions('adminHandler', options, rules)
  const isAuthorized = authorizer(options)
  const { backupDirectory, onReset, onError } = options
  const prefix = options.prefix?.replace(/\/+$/, '')
  const context: Context = {
    db,
    backupDirectory: backupDirectory === undefined ? undefined : pathOf(backupDirectory),
    onReset,
    report: reporter(onError),
  }

  return async (request, response) => {
    const exchange = new HttpExchange(request, response)
    const signal = exchange.signal()
    let wasAuthorized = false
    try {
      wasAuthorized = await isAuthorized(request)
      if (!wasAuthorized) throw unauthorized()
      await exchange.respond(200, await serve(context, exchange, prefix, signal))
    } catch (error) {
      const isDisconnect = signal.aborted && toHttpError(error).code === 'ABORTED'
      if (!(error instanceof HttpError) && !isDisconnect) context.report(error)
      const { status, code, message, headers } = error instanceof HttpError ? error : toHttpError(error)
      // An unauthorized caller must not learn which store or key `authorize` failed on.
      const fields = wasAuthorized ? fieldsOf(error) : {}
      await exchange.respond(status, { error: { code, message, ...fields } }, headers).catch(context.report)
    }
  }
}

async function serve(
  context: Context,
  exchange: HttpExchange,
  prefix: string | undefined,
  signal: AbortSignal,
): Promise<unknown> {
  const target = exchange.target(prefix)
  const { methods, fields: known = [], job, prepare } = routeOf(context, target?.path)
  if (!methods.includes(exchange.incoming.method ?? '')) {
    const allow = methods.join(', ')
    throw new HttpError(405, 'METHOD_NOT_ALLOWED', `this route takes ${methods.join(' or ')}`, { allow })
  }
  if (job === undefined) return prepare({})(signal)

  // Whoever sends `/reset?store=users` does not mean the whole database.
  const takes = known.length > 0 ? `it takes ${known.join(', ')} in a JSON body` : 'it takes no parameters'
  if (target?.query) throw badRequest(`${job} has no query string; ${takes}`)
  const fields = await exchange.fields()
  const unknown = Object.keys(fields).find((field) => !known.includes(field))
  if (unknown !== undefined) throw badRequest(`${job} has no field ${is.show(unknown)}; ${takes}`)
  const work = prepare(fields)

  const other = running.get(context.db)
  if (other) throw new HttpError(409, 'BUSY', `${other} is running; try again when it has ended`)
  running.set(context.db, job)
  try {
    return await work(signal)
  } finally {
    running.delete(context.db)
  }
}

function unauthorized(): HttpError {
  return new HttpError(401, 'UNAUTHORIZED', 'the credentials are missing or wrong', {
    'www-authenticate': 'Bearer',
  })
}
