import { spawn } from 'node:child_process'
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
  const ended = once(child, 'close').then(([code, signal]) => {
    running = false
    // The last piece is empty, or a line that a kill cut short.
    return { code, signal, stderr, lines: stdout.split('\n').slice(0, -1) }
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
  return { pid: child.pid, stdin: child.stdin, ended, kill, printed }
}

/** Opens `target` in a worker thread. `call` runs one action of the fixture there; await each in turn. */
export async function startWorker(t, target) {
  const worker = new Worker(fixture('remote-worker'), { workerData: target })
  t.teardown(() => worker.terminate())
  await once(worker, 'message')
  const call = async (...request) => {
    worker.postMessage(request)
    const [result] = await once(worker, 'message')
    return result
  }
  return { call, terminate: () => worker.terminate() }
}
