// Tells when the process that runs a step is known to be gone, so that nobody waits out its lease.
//
// A wrong answer could only cost a step its turn. The fence is what keeps the data safe.
import { readFileSync, readlinkSync, statSync } from 'node:fs'
import { hostname } from 'node:os'
import { join } from 'node:path'
import { hasCode } from '../../util/errors.js'
import type { Connection } from '../session/connection.js'

export interface Owner {
  /** Processes with the same value see each other's ids. */
  pidSpace: string | undefined
  pid: number
  instanceId: number
  /** The same for every caller on one database, so a record with another has come with a copy. */
  home: string | undefined
}

export function ownerOf(connection: Connection): Owner {
  const { instanceId } = connection
  return { pidSpace: pidSpace(connection), pid: process.pid, instanceId, home: homeOf(connection) }
}

/** Paths and server addresses are left out, since callers may spell them differently. */
function homeOf({ place: { directory, table } }: Connection): string | undefined {
  if (table !== undefined) return `table ${table}`
  if (directory === undefined) return 'memory'
  try {
    return `inode ${statSync(join(directory, 'cairnkv.lock'), { bigint: true }).ino}`
  } catch {
    return undefined
  }
}

function pidSpace({ isRemote }: Connection): string | undefined {
  // Machines can share a name, and so can containers that do not share their processes.
  if (process.platform !== 'linux') return isRemote ? undefined : hostname()
  try {
    return `${readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim()} ${readlinkSync('/proc/self/ns/pid')}`
  } catch {
    return undefined
  }
}

/** Gives the test for whether `owner` is gone, which is cheap enough to repeat. */
export async function goneTest(connection: Connection, owner: Owner): Promise<() => boolean> {
  const self = ownerOf(connection)
  if (await isElsewhere(connection, self, owner)) return () => true
  return () => self.pidSpace !== undefined && owner.pidSpace === self.pidSpace && hasEnded(owner.pid)
}

/** Whether `owner` cannot have this database open. */
async function isElsewhere(connection: Connection, self: Owner, owner: Owner): Promise<boolean> {
  if (owner.home && self.home && owner.home !== self.home) return true
  if (owner.pidSpace === self.pidSpace && owner.pid === self.pid) {
    // A process has one instance of a directory, so any other has been closed.
    return !connection.isRemote && owner.instanceId !== self.instanceId
  }
  // No other process can write to a database that this one has to itself.
  return !connection.isRemote && !(await connection.database.stats()).multiProcess
}

function hasEnded(pid: number): boolean {
  try {
    // Signal 0 only asks.
    process.kill(pid, 0)
    return false
  } catch (error) {
    return hasCode(error, 'ESRCH')
  }
}
