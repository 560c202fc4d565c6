#!/usr/bin/env node
import { main } from './main.js'

/** Turns SIGINT and SIGTERM into an abort, for commands that must clean up. A second signal ends the process. */
function catchInterrupt(): AbortSignal {
  const controller = new AbortController()
  const signals = ['SIGINT', 'SIGTERM'] as const
  const stop = (name: string): void => {
    for (const each of signals) process.off(each, stop)
    controller.abort(new Error(name))
  }
  for (const each of signals) process.on(each, stop)
  return controller.signal
}

const { stdout, stderr } = process
void main(process.argv.slice(2), { stdin: () => process.stdin, stdout, stderr, catchInterrupt }).then(
  (code) => (process.exitCode = code),
)
