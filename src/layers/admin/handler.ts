import type { Database } from '../../db/index.js'
import { checkedOptions } from '../../util/checked-options.js'
import { pathOf } from '../../util/location.js'
import * as is from '../../util/options.js'
import { reporter } from '../../util/reporter.js'
import { databaseRule } from '../../util/rules.js'
import { gatekeeper } from './access.js'
import { Exchange } from './exchange.js'
import { badRequest, fieldsOf, Refusal, refusalFor } from './refusal.js'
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

/** The job of each database handle, whichever handler started it. */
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
  // What was passed in their place may be the token, so it is not shown.
  if (!is.isObject(options as unknown))
    throw is.invalidOption('adminHandler needs options with a token or an authorize function')
  options = checkedOptions('adminHandler', options, rules)
  const admits = gatekeeper(options)
  const { backupDirectory, onReset, onError } = options
  const prefix = options.prefix?.replace(/\/+$/, '')
  const context: Context = {
    db,
    backupDirectory: backupDirectory === undefined ? undefined : pathOf(backupDirectory),
    onReset,
    report: reporter(onError),
  }

  return async (request, response) => {
    const exchange = new Exchange(request, response)
    const signal = exchange.signal()
    let isAdmitted = false
    try {
      isAdmitted = await admits(request)
      if (!isAdmitted) throw unauthorized()
      await exchange.answer(200, await serve(context, exchange, prefix, signal))
    } catch (error) {
      const isHangUp = signal.aborted && refusalFor(error).code === 'ABORTED'
      if (!(error instanceof Refusal) && !isHangUp) context.report(error)
      const { status, code, message, headers } = error instanceof Refusal ? error : refusalFor(error)
      // What `authorize` failed on is not for a stranger to know.
      const fields = isAdmitted ? fieldsOf(error) : {}
      await exchange.answer(status, { error: { code, message, ...fields } }, headers).catch(context.report)
    }
  }
}

async function serve(
  context: Context,
  exchange: Exchange,
  prefix: string | undefined,
  signal: AbortSignal,
): Promise<unknown> {
  const target = exchange.target(prefix)
  const { methods, fields: known = [], job, prepare } = routeOf(context, target?.path)
  if (!methods.includes(exchange.incoming.method ?? '')) {
    const allow = methods.join(', ')
    throw new Refusal(405, 'METHOD_NOT_ALLOWED', `this route takes ${methods.join(' or ')}`, { allow })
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
  if (other) throw new Refusal(409, 'BUSY', `${other} is running; try again when it has ended`)
  running.set(context.db, job)
  try {
    return await work(signal)
  } finally {
    running.delete(context.db)
  }
}

function unauthorized(): Refusal {
  return new Refusal(401, 'UNAUTHORIZED', 'the credentials are missing or wrong', {
    'www-authenticate': 'Bearer',
  })
}
