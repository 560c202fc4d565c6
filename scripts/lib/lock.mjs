// Lets one process at a time run a build step. A lock is a directory holding one file, named after
// its owner's process id. It appears by rename, so nobody sees it without an owner, and a dead
// owner is evicted by name, so a late evictor cannot remove the next owner's lock.
import { mkdirSync, readdirSync, renameSync, rmdirSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { root } from './process.mjs'

/** Where the build keeps its locks, stamps and unfinished outputs. */
export const stateDirectory = join(root, 'target', 'npm')

/**
 * Whether `action` succeeded. Errors other than the expected ones are thrown.
 * @param {() => unknown} action
 * @param {string[]} expectedCodes
 */
function attempt(action, expectedCodes) {
  try {
    action()
    return true
  } catch (error) {
    if (expectedCodes.includes(/** @type {NodeJS.ErrnoException} */ (error).code ?? '')) return false
    throw error
  }
}

/**
 * @param {string} lock
 * @param {string} owner
 */
function release(lock, owner) {
  rmSync(join(lock, owner), { force: true })
  attempt(() => rmdirSync(lock), ['ENOENT', 'ENOTEMPTY', 'EEXIST'])
}

/** @param {string} lock */
function ownerOf(lock) {
  /** @type {string[]} */
  let owners = []
  attempt(() => (owners = readdirSync(lock)), ['ENOENT'])
  return owners.at(0)
}

/**
 * @param {string} name
 * @param {() => Promise<void>} work
 */
export async function withLock(name, work) {
  const self = String(process.pid)
  const lock = join(stateDirectory, `${name}.lock`)
  const claim = `${lock}.${self}`
  mkdirSync(claim, { recursive: true })
  writeFileSync(join(claim, self), '')

  let announced
  while (!attempt(() => renameSync(claim, lock), ['ENOTEMPTY', 'EEXIST', 'EPERM'])) {
    const owner = ownerOf(lock) ?? self
    // EPERM means that the id now belongs to another user's process.
    if (owner === self || !attempt(() => process.kill(Number(owner), 0), ['ESRCH', 'EPERM'])) {
      release(lock, owner)
    } else if (owner !== announced) {
      console.error(`Waiting for process ${owner}, which holds ${lock}…`)
      announced = owner
    }
    await sleep(100)
  }
  try {
    await work()
  } finally {
    release(lock, self)
  }
}
