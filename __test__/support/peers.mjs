// Processes that a test can call, stop and kill. Calls may overlap, and one that hangs fails the test.
import { execFileSync, fork } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { until } from './checks.mjs'

/** Far above any `lockTimeout` that a test waits out: it tells a slow machine from a call that hangs. */
const HANG_MS = 20_000
const fixture = fileURLToPath(new URL('../fixtures/peer.mjs', import.meta.url))

function isStopped(pid) {
  if (process.platform === 'linux') return /\) T /.test(readFileSync(`/proc/${pid}/stat`, 'latin1'))
  return execFileSync('ps', ['-o', 'stat=', '-p', String(pid)], { encoding: 'utf8' }).includes('T')
}

class Peer {
  #child = fork(fixture, { serialization: 'advanced', execArgv: [] })
  #exited = once(this.#child, 'exit')
  #answers = new Map()
  #calls = 0

  constructor() {
    // A stopped process cannot notice that its parent has gone.
    const kill = () => this.#child.kill('SIGKILL')
    process.once('exit', kill)
    void this.#exited.then(() => process.off('exit', kill))
    this.#child.on('message', ({ id, ...answer }) => this.#answers.get(id)?.(answer))
  }

  get pid() {
    return this.#child.pid
  }

  /** Runs an action of the fixture `peer`. Only a `CairnError` there gives the rejection a `code`. */
  async call(...request) {
    const id = this.#calls++
    const what = request.filter((part) => typeof part === 'string').join(' ')
    let timer
    const { result, failure } = await new Promise((resolve) => {
      const fail = (message) => resolve({ failure: { message } })
      timer = setTimeout(fail, HANG_MS, 'it hangs')
      void this.#exited.then((status) => fail(`the process ended with ${status}`))
      this.#answers.set(id, resolve)
      this.#child.send({ id, request }, (error) => error && fail(error.message))
    })
    clearTimeout(timer)
    this.#answers.delete(id)
    if (failure) throw Object.assign(new Error(`${what}: ${failure.message}`), { code: failure.code })
    return result
  }

  stop() {
    this.#child.kill('SIGSTOP')
    return until('the process has stopped', () => isStopped(this.#child.pid))
  }

  resume() {
    this.#child.kill('SIGCONT')
  }

  kill() {
    this.#child.kill('SIGKILL')
    return this.#exited
  }
}

/** Starts a process that has `target` open. It is killed when the test ends, even if it is stopped. */
export async function startPeer(t, target) {
  const peer = new Peer()
  t.teardown(() => peer.kill())
  await peer.call('open', target)
  return peer
}
