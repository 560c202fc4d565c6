// What each command takes. Its code, and with it the addon and the parsers, loads only when it runs.
import type { Invocation } from './invocation.js'

interface Command {
  description: string
  positionalNames: string[]
  /** What each option does, by its name and, after a space, the form of its value. */
  options?: Record<string, string>
  examples: string[]
  run(call: Invocation): Promise<void>
}

const keyType = { 'key-type <type>': 'How to read keys: text (the default), number, bigint or json' }
const engine = { 'engine <name>': 'btree (the default) or lsm' }
const newStore = {
  'codec <name>': 'The codec of a new store; msgpack by default',
  compress: 'Turn compression on for the store',
  counters: 'Make counters, if the name is new',
}
const range = {
  'prefix <key>': 'Keys that start with this text, or lie below this JSON array',
  'gt <key>': 'Keys after this one',
  'gte <key>': 'This key and those after it',
  'lt <key>': 'Keys before this one',
  'lte <key>': 'This key and those before it',
  'limit <count>': 'At most this many records',
  reverse: 'From the last key to the first',
  ...keyType,
}

const records = () => import('./records.js')
const maintenance = () => import('./maintenance.js')

export const commands: Record<string, Command> = {
  stores: {
    description: 'List stores, counters, relations and applied migrations',
    positionalNames: ['db'],
    examples: ['./data', 'postgres://app@localhost/app --table sessions --json'],
    run: async (call) => (await records()).stores(call),
  },
  get: {
    description: 'Print one value',
    positionalNames: ['db', 'store', 'key'],
    options: { ...keyType, raw: 'Write text or bytes as they are, without JSON around them' },
    examples: ['./data users ada', `./data orders '["ada",7]' --key-type json`],
    run: async (call) => (await records()).get(call),
  },
  put: {
    description: 'Store one value, given as JSON',
    positionalNames: ['db', 'store', 'key', 'value'],
    options: { ...keyType, text: 'The value is plain text', 'ttl <ms>': 'Its life', ...newStore },
    examples: [`./data users ada '{"age":36}'`, './data notes today hello --text --ttl 60000'],
    run: async (call) => (await records()).put(call),
  },
  delete: {
    description: 'Remove one record',
    positionalNames: ['db', 'store', 'key'],
    options: keyType,
    examples: ['./data users ada', './data orders 7 --key-type number'],
    run: async (call) => (await records()).remove(call),
  },
  scan: {
    description: 'List records in the order of their keys',
    positionalNames: ['db', 'store'],
    options: range,
    examples: ['./data users --prefix a --limit 20', './data users --json'],
    run: async (call) => (await records()).scan(call),
  },
  import: {
    description: 'Load CSV, TSV, JSON or JSON Lines; the file - is standard input',
    positionalNames: ['db', 'store', 'file'],
    options: {
      'key <field>':
        "The field that holds the key. Without it, an export's keys are kept; others get new ones",
      ...keyType,
      'existing <what>': 'For keys that the store has: fail (the default), replace or skip',
      'format <name>': 'csv, tsv, json or jsonl; by default from the name or the first character',
      'encoding <name>': 'The code page of a file that is not Unicode, such as windows-1252',
      'delimiter <char>': 'What separates cells; by default found from the first rows',
      'header-line <n>': 'The line that names the columns',
      'numbers <columns>': 'Columns to store as numbers, with commas between them',
      'totals <what>': 'For a last row labelled as totals: skip or keep',
      trim: 'Remove the spaces around cells',
      'batch <count>': 'The most records in one transaction; 50000 by default',
      ...newStore,
    },
    examples: ['./data users users.csv --key id', './data users users.jsonl --existing replace'],
    run: async (call) => (await import('./import/run.js')).importFile(call),
  },
  export: {
    description: 'Write the records as JSON Lines or CSV',
    positionalNames: ['db', 'store'],
    options: {
      'format <name>': 'jsonl (the default), which loses nothing, or csv',
      bom: 'Start CSV with the mark by which Excel knows UTF-8',
      ...range,
    },
    examples: ['./data users > users.jsonl', './data users --format csv --bom > users.csv'],
    run: async (call) => (await import('./export.js')).exportStore(call),
  },
  backup: {
    description: 'Make a consistent copy that can be opened',
    positionalNames: ['db', 'directory'],
    examples: ['./data ./backups/monday'],
    run: async (call) => (await maintenance()).backup(call),
  },
  dump: {
    description: 'Write the whole database as one checksummed file; - is standard output',
    positionalNames: ['db', 'file'],
    examples: ['./data data.dump', './data - | gzip > data.dump.gz'],
    run: async (call) => (await maintenance()).dump(call),
  },
  restore: {
    description: 'Make a new database from a dump; the file - is standard input',
    positionalNames: ['file', 'db'],
    options: { ...engine, 'multi-process': 'Let several processes share it' },
    examples: ['data.dump ./copy --engine lsm', 'data.dump postgres://app@localhost/app'],
    run: async (call) => (await maintenance()).restoreDump(call),
  },
  verify: {
    description: 'Check every checksum, count and index',
    positionalNames: ['db'],
    examples: ['./data'],
    run: async (call) => (await maintenance()).verify(call),
  },
  compact: {
    description: 'Give unused space back',
    positionalNames: ['db'],
    examples: ['./data'],
    run: async (call) => (await maintenance()).compact(call),
  },
  stats: {
    description: 'Show the engine, size and counts',
    positionalNames: ['db'],
    examples: ['./data --json'],
    run: async (call) => (await maintenance()).stats(call),
  },
  bench: {
    description: 'Measure this machine on a scratch database',
    positionalNames: [],
    options: {
      'records <count>': 'How many records; 10000 by default',
      'value-bytes <n>': 'The size of each; 100 by default',
      'batch <count>': 'Records in one write; 1000 by default',
      'dir <directory>': "Where to put the scratch database; by default the system's temporary directory",
      'engine <name>': 'btree (the default), lsm or memory',
    },
    examples: ['--records 100000 --dir /var/lib/app'],
    run: async (call) => (await import('./bench.js')).bench(call),
  },
}
