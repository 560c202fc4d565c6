import { Readable, Writable } from 'node:stream'
import { main } from '../../dist/src/cli/main.js'

function sink(isTTY) {
  const chunks = []
  const write = (chunk, _encoding, done) => {
    chunks.push(chunk)
    done()
  }
  return Object.assign(new Writable({ write }), { isTTY, chunks })
}

/** Runs the command in this process. `input` is standard input, whole or as an array of chunks. */
export async function cli(args, { input = '', terminal = false, signal } = {}) {
  const [stdout, stderr] = [sink(terminal), sink(terminal)]
  const code = await main(args, {
    stdin: () => Readable.from([input].flat().map((chunk) => Buffer.from(chunk))),
    stdout,
    stderr,
    catchInterrupt: () => signal ?? new AbortController().signal,
  })
  const bytes = Buffer.concat(stdout.chunks)
  return { code, bytes, out: String(bytes), err: String(Buffer.concat(stderr.chunks)) }
}

export function linesOf(text) {
  return text.split('\n').flatMap((line) => (line ? [JSON.parse(line)] : []))
}

/** The arguments that name a mode's database, with `rest` between them. */
export function on({ path, table }, ...rest) {
  return [path, ...rest, ...(table ? ['--table', table] : [])]
}
