import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { CairnError, type ErrorCode, messageOf } from '../util/errors.js'
import { invalidOption } from '../util/options.js'
import { Invocation } from './invocation.js'
import { commands } from './commands.js'
import { commandHelp, optionsOf, overview, usageOf } from './help.js'
import { type Io, Output } from './output.js'

const EXIT_CODES: [number, ErrorCode[]][] = [
  [2, ['INVALID_OPTION', 'INVALID_PATH']],
  [3, ['NOT_FOUND', 'STORE_NOT_FOUND']],
  [4, ['INVALID_KEY', 'INVALID_VALUE', 'KEY_EXISTS', 'KEY_TOO_LARGE', 'UNIQUE_VIOLATION', 'VALUE_TOO_LARGE']],
  [5, ['BUSY', 'CONFLICT', 'LOCKED', 'UNAVAILABLE']],
  [6, ['CORRUPTED', 'DECODE_FAILED']],
  [130, ['ABORTED']],
]

/** Runs one command line, and gives its exit code. It never rejects. */
export async function main(argv: string[], io: Io): Promise<number> {
  const output = new Output(io, argv)
  try {
    await dispatch(argv, io, output)
    return 0
  } catch (error) {
    const code = error instanceof CairnError ? error.code : undefined
    // A closed pipe, as from `head`, is not a failure. Corruption is still reported.
    if (output.isClosed && code !== 'CORRUPTED') return 0
    output.note(`cairnkv: ${code ? `${code}: ` : ''}${messageOf(error)}`)
    return EXIT_CODES.find(([, codes]) => code && codes.includes(code))?.[0] ?? 1
  }
}

async function dispatch([name, ...rest]: string[], io: Io, output: Output): Promise<void> {
  if (name === 'help' && rest.length > 0) return dispatch([rest[0], '--help'], io, output)
  if (['help', '--help', '-h'].includes(name)) return output.write(overview())
  if (name === '--version' || name === '-v') return output.write(`${version()}\n`)
  if (!Object.hasOwn(commands, name)) {
    const problem = name === undefined ? 'no command was given' : `there is no command "${name}"`
    throw invalidOption(`${problem}; use ${Object.keys(commands).join(', ')}, or --help`)
  }
  const command = commands[name]
  const { values, positionals } = parse(name, rest)
  if (values.help) return output.write(commandHelp(name))
  if (positionals.length !== command.positionalNames.length) {
    const counts = `${name} takes ${command.positionalNames.length} arguments and got ${positionals.length}`
    throw invalidOption(`${counts}; use: ${usageOf(name)}`)
  }
  output.isJson = values.json === true
  try {
    await command.run(new Invocation(positionals, values, io, output))
  } finally {
    output.endProgress()
  }
}

function parse(name: string, args: string[]): { values: Invocation['options']; positionals: string[] } {
  const options = Object.fromEntries(
    optionsOf(name).map(({ flag, value }) => [flag, { type: value ? 'string' : 'boolean' } as const]),
  )
  try {
    return parseArgs({
      args,
      options: { ...options, help: { type: 'boolean', short: 'h' } },
      allowPositionals: true,
    })
  } catch (error) {
    throw invalidOption(`${messageOf(error).replaceAll('\n', ' ')}; see cairnkv ${name} --help`)
  }
}

function version(): string {
  const manifest = readFileSync(join(__dirname, '../../../package.json'), 'utf8')
  return (JSON.parse(manifest) as { version: string }).version
}
