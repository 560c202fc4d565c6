import { hasCustomCodec } from '../../encoding/codec/index.js'
import * as ops from '../../native/ops.js'
import { asCopy, asNothing, scratch } from '../../native/port.js'
import { Mode, Request } from '../../native/protocol.js'
import { CairnError } from '../../util/errors.js'
import {
  boolean,
  checkArgument,
  checkOptions,
  isObject,
  oneOf,
  rule,
  type Rules,
} from '../../util/options.js'
import { durationOrInfinity, namesRule } from '../../util/rules.js'
import type { Connection } from '../session/connection.js'
import { openedUnder } from '../store/aliases.js'
import { Table } from '../store/table.js'
import type { StoreOptions } from '../store/types.js'
import { decodeChange, isPosition, type RawChange } from './decode.js'
import { Feed, type Source } from './feed.js'
import { Selection } from './selection.js'
import type { ChangeLogOptions, ChangesOptions, LoggedChange, LoggedRename } from './types.js'
import { feedRules, takeChanges } from './watch.js'

type Options = ChangesOptions & { renames?: boolean }

const changesRules: Rules<Options> = {
  ...feedRules,
  after: rule('the position of a change or a transaction', isPosition),
  stores: namesRule,
  follow: boolean,
  renames: boolean,
  customCodecs: oneOf('decode', 'bytes'),
  versions: oneOf('upgrade', 'stored'),
}

export function changes(connection: Connection, options: Options = {}): Feed<LoggedChange | LoggedRename> {
  checkOptions('changes', options, changesRules)
  const { renames = false } = options
  const selection = options.stores && new Selection(options.stores)
  const { customCodecs, versions } = options
  const unconverted = new Map<string, Table>()
  let after = options.after ?? ''
  const source: Source<LoggedChange | LoggedRename> = {
    subscribe: (message) => message,
    async pull(watcher) {
      // Whatever is committed after this wakes the feed, and whatever came before is in the read below.
      await takeChanges(watcher)
      await selection?.load(connection)
      const message = scratch.begin(Request.Changes, Mode.HereIfQuick, connection.handle)
      return connection.request(message.raw(Buffer.from(after, 'hex')), asCopy)
    },
    decode(change) {
      const { position, definition, aliases, op, version } = change
      after = position
      const asked = selection ? selection.nameOf(change) : definition.name
      if (asked === undefined) return undefined
      if (op === 'rename') {
        const [{ name: store, kind }, from] = [definition, aliases[aliases.length - 1]]
        return renames ? { op, store, from, kind, position, version, expiresAt: undefined } : undefined
      }
      // Only a reader that knows the store by that alias alone loses it.
      if (op === 'unalias' && (renames || asked !== aliases[0])) return undefined
      return {
        ...decodeChange(
          change,
          () =>
            tableOf(
              connection,
              underName(connection, change, asked),
              { customCodecs, versions },
              unconverted,
            ),
          0,
        ),
        store: renames ? definition.name : asked,
        kind: definition.kind,
        position,
      }
    },
    follows: options.follow ?? true,
  }
  return new Feed(connection, source, options, 0)
}

/** A reader that knows the store by an alias gets the shape that the handle has opened that name with. */
function underName(connection: Connection, change: RawChange, name: string): RawChange {
  if (!change.aliases.includes(name)) return change
  const definition = { ...change.definition, name }
  return connection.tables.get(Table.keyOf(definition))?.hasTrueCodec ? { ...change, definition } : change
}

/** `unconverted` holds the tables that the feed has made itself. */
function tableOf(
  connection: Connection,
  { definition, aliases }: RawChange,
  options: ChangesOptions,
  unconverted: Map<string, Table>,
): Table {
  const { name, codec } = definition
  const key = Table.keyOf(definition)
  const opened = connection.tables.get(key)
  const asStored = (given: unknown): Table => {
    const table =
      unconverted.get(key) ??
      new Table(connection, definition, { codec: given, version: 'any' } as StoreOptions<unknown>)
    unconverted.set(key, table)
    return table
  }
  const upgrades = options.versions !== 'stored'
  const renamed = (): Table | undefined =>
    [name, ...aliases].map((each) => openedUnder(connection, { ...definition, name: each })).find(Boolean)
  if (!hasCustomCodec(definition)) return (upgrades && (opened ?? renamed())) || asStored(codec)
  const same = (bytes: unknown): Uint8Array => bytes as Uint8Array
  if (options.customCodecs === 'bytes') return asStored({ name: codec, encode: same, decode: same })
  const known = opened?.hasTrueCodec ? opened : renamed()
  if (known) return upgrades ? known : asStored(known.codec)
  const problem = `${JSON.stringify(name)} has the codec ${JSON.stringify(codec)}`
  const remedy = 'open it on this handle first, or leave it out with the stores option'
  throw new CairnError('DECODE_FAILED', `${problem}; ${remedy}`, { store: name })
}

/** Gives the milliseconds to keep changes for, where 0 is not at all. */
export function readChangeLogOptions(options: unknown): number {
  checkArgument(
    'changeLog',
    options,
    rule('{ keepMs } or false', (given) => given === false || isObject(given)),
  )
  if (options === false) return 0
  checkOptions<ChangeLogOptions>('changeLog', options, { keepMs: durationOrInfinity })
  checkArgument('the keepMs of changeLog', (options as ChangeLogOptions).keepMs, durationOrInfinity)
  return Math.min((options as ChangeLogOptions).keepMs, Number.MAX_SAFE_INTEGER)
}

export async function setChangeLog(connection: Connection, keepMs: number): Promise<void> {
  connection.checkOpen()
  return connection.write(ops.keepChanges(connection.beginWrite(), keepMs), asNothing)
}
