import { CairnError, type Database, open, type OpenOptions } from '../db/index.js'
import { hasCode, messageOf } from '../util/errors.js'
import { INSPECTING } from '../util/inspecting.js'
import { isServerUrl, pathOf } from '../util/location.js'
import type { Invocation } from './invocation.js'

/** Only `create` may make a database. */
type Access = 'read' | 'change' | 'create'

// The command shares the machine with a server, and reads most pages once.
export const CACHE = { maxBytes: 32 << 20 }

export function targetOf(call: Invocation, path: string): OpenOptions {
  if (/^postgres(ql)?:(?!\/\/)|\bpassword=/i.test(path) && !path.includes('://'))
    throw new CairnError('INVALID_PATH', 'that looks like a server; give it as postgres://user@host/database')
  return { path, table: call.text('table'), lockTimeout: call.integer('wait', 0), cache: CACHE }
}

/** Opens the database that the first argument names. One that is missing is `NOT_FOUND`, unless it may be made. */
export async function connect(call: Invocation, access: Access): Promise<Database> {
  const target = targetOf(call, call.args[0])
  try {
    if (access === 'create') return await open(target)
    // A read-only open neither makes a database nor migrates one.
    const reading = { ...target, readOnly: true, [INSPECTING]: true }
    const reader = await open(reading)
    if (access === 'read') return reader
    await reader.close()
    return await open(target)
  } catch (cause) {
    if (hasCode(cause, 'NOT_FOUND')) {
      const remedy = 'check where it is, or make one with put, import or restore'
      throw new CairnError('NOT_FOUND', `there is no database ${whereIs(call)}; ${remedy}`, { cause })
    }
    if (!hasCode(cause, 'LOCKED')) throw cause
    const remedy =
      'To write beside a running server, have it open the database with multiProcess: true. One on lsm can give stats and backups through adminHandler of cairnkv/admin'
    throw new CairnError('LOCKED', `${messageOf(cause)}. ${remedy}`, { cause })
  }
}

/** A server's URL is left out, since it may hold a password. */
function whereIs(call: Invocation): string {
  const [path] = call.args
  if (!isServerUrl(path)) return `at ${JSON.stringify(pathOf(path))}`
  const table = call.text('table')
  return table === undefined ? 'on that server' : `on that server with the table ${JSON.stringify(table)}`
}

export async function withDatabase<T>(
  call: Invocation,
  access: Access,
  work: (db: Database) => Promise<T>,
): Promise<T> {
  const db = await connect(call, access)
  try {
    return await work(db)
  } finally {
    await db.close()
  }
}
