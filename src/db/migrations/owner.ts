// Tells when the process that runs a step is known to be gone, so that nobody waits out its lease.
//
// A wrong answer could only cost a step its turn. The fence is what keeps the data safe.
import { readFileSync, readlinkSync } from 'node:fs'
import { hostname } from 'node:os'
import { hasCode } from '../../util/errors.js'
import type { Connection } from '../session/connection.js'

export interface Owner {
  /** Processes with the same value see each other's ids. */
  pidSpace: string | undefined
  pid: number
  instanceId: number
}

export function ownerOf(connection: Connection): Owner {
  return { pidSpace: pidSpace(connection), pid: process.pid, instanceId: connection.instanceId }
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

export async function isGone(connection: Connection, owner: Owner): Promise<boolean> {
  const self = ownerOf(connection)
  if (owner.pidSpace === self.pidSpace && owner.pid === self.pid) {
    // A process has one instance of a directory, so another has been closed, or this is a copy of it.
    return !connection.isRemote && owner.instanceId !== self.instanceId
  }
  if (self.pidSpace !== undefined && owner.pidSpace === self.pidSpace && hasEnded(owner.pid)) return true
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
