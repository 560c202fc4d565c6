import { commands } from './commands.js'

const DATABASE_OPTIONS = {
  'table <name>': 'On PostgreSQL: which database on the server',
  'wait <ms>': 'How long to wait for a lock or the server; 5000 by default',
}

export function optionsOf(name: string): { flag: string; value?: string; description: string }[] {
  const { options, positionalNames } = commands[name]
  const all = { ...options, ...(positionalNames.includes('db') && DATABASE_OPTIONS), json: 'Print JSON' }
  return Object.entries(all).map(([form, description]) => {
    const [flag, value] = form.split(' ')
    return { flag, value, description }
  })
}

export function usageOf(name: string): string {
  return ['cairnkv', name, ...commands[name].positionalNames.map((each) => `<${each}>`), '[options]'].join(
    ' ',
  )
}

function list(rows: string[][]): string {
  const width = Math.max(...rows.map(([term]) => term.length))
  return rows.map(([term, meaning]) => `  ${term.padEnd(width)}  ${meaning}`).join('\n')
}

export function overview(): string {
  return `Usage: cairnkv <command> [arguments] [options]

Commands:
${list(Object.entries(commands).map(([name, { description }]) => [name, description]))}

A database is a directory or a postgres:// URL. Each command has its own --help.

Examples:
${['import', 'scan', 'backup'].map((name) => `  cairnkv ${name} ${commands[name].examples[0]}`).join('\n')}

Exit codes: 0 done, 1 failed, 2 wrong usage, 3 not found, 4 data refused, 5 locked or
unavailable, 6 damaged, 130 interrupted.
`
}

export function commandHelp(name: string): string {
  return `Usage: ${usageOf(name)}

${commands[name].description}.

Options:
${list(optionsOf(name).map(({ flag, value = '', description }) => [`--${flag} ${value}`, description]))}

Examples:
${commands[name].examples.map((example) => `  cairnkv ${name} ${example}`).join('\n')}
`
}
