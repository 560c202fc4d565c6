import { connect, type OpenedHandle, type OpenOptions, readOptions } from './connect.js'
import { Database } from './database.js'

/** Opens the database in a directory, which is made if it is missing, or at a `postgres://` URL. */
export function open(path: string | URL, options?: Omit<OpenOptions, 'path'>): Promise<Database>
/** Opens the database that `options` describes, such as `{ engine: 'memory' }`. */
export function open(options: OpenOptions): Promise<Database>
export async function open(target: unknown, extra?: unknown): Promise<Database> {
  const options = readOptions(target, extra)
  return attach(await connect(options), options)
}

/** Makes a handle a `Database`, and stores the options that the database remembers. */
export async function attach(opened: OpenedHandle, options: OpenOptions): Promise<Database> {
  const { changeLog, readOnly } = options
  const database = new Database(opened, options)
  try {
    if (changeLog !== undefined && !readOnly) await database.setChangeLog(changeLog)
  } catch (error) {
    await database.close()
    throw error
  }
  return database
}
