import { fork, spawn } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { Worker } from 'node:worker_threads'
import { until } from './checks.mjs'

const fixture = (name) => fileURLToPath(new URL(`../fixtures/${name}.mjs`, import.meta.url))

/** Runs a fixture in a child process, which finds `input` as JSON in its first argument. */
export function startChild(t, name, input) {
  const child = spawn(process.execPath, [fixture(name), JSON.stringify(input)])
  let stdout = ''
  let stderr = ''
  let running = true
  child.stdout.setEncoding('utf8').on('data', (text) => (stdout += text))
  child.stderr.setEncoding('utf8').on('data', (text) => (stderr += text))
  // The last piece is empty, or a line that is not yet whole.
  const lines = () => stdout.split('\n').slice(0, -1)
  const ended = once(child, 'close').then(([code, signal]) => {
    running = false
    return { code, signal, stderr, lines: lines() }
  })
  const kill = () => {
    child.kill('SIGKILL')
    return ended
  }
  t.teardown(kill)
  const printed = (text) =>
    until(`${name} prints "${text}"`, () => {
      if (stdout.includes(text)) return true
      if (!running) throw new Error(`${name} ended before it printed "${text}": ${stderr}`)
      return false
    })
  return { pid: child.pid, stdin: child.stdin, ended, kill, printed, lines }
}

/** Resolves to the next answer of the fixture `remote`, and rejects if that failed or ended. */
async function answerOf(peer) {
  const answered = new AbortController()
  const { signal } = answered
  const ended = once(peer, 'exit', { signal }).then((status) => {
    throw new Error(`the other side ended with ${status} before it answered`)
  })
  try {
    const [{ result, failure }] = await Promise.race([once(peer, 'message', { signal }), ended])
    if (failure) throw Object.assign(new Error(failure.message), { code: failure.code })
    return result
  } finally {
    answered.abort()
  }
}

async function remoteControl(t, peer, send, terminate) {
  t.teardown(terminate)
  await answerOf(peer)
  const call = (...request) => {
    send(request)
    return answerOf(peer)
  }
  return { call, terminate }
}

/** Opens `target` in a worker thread. `call` runs one action of the fixture there; await each in turn. */
export function startWorker(t, target) {
  const worker = new Worker(fixture('remote'), { workerData: target })
  return remoteControl(t, worker, worker.postMessage.bind(worker), () => worker.terminate())
}

/** `startWorker` for another process, which `terminate` kills. */
export function startProcess(t, target) {
  const child = fork(fixture('remote'), [JSON.stringify(target)], { serialization: 'advanced', execArgv: [] })
  const exited = once(child, 'exit')
  return remoteControl(t, child, child.send.bind(child), () => {
    child.kill('SIGKILL')
    return exited
  })
}
