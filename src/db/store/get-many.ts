// Reads many keys from one snapshot, in pieces if one call would hold the event loop for long.
import { types } from 'node:util'
import limits from '../../../limits.json'
import { type Key, settleKey } from '../../encoding/key/index.js'
import { CairnError } from '../../util/errors.js'
import { isTurnDue, nextTurn } from '../../util/event-loop.js'
import { TransactionSession } from '../transaction/session.js'
import type { Scope } from './scope.js'

/** Up to this many need no snapshot of their own. */
const KEYS_PER_CALL = 4096
const KEYS_PER_PIECE = 1024
/** In place of a store's name in the call order, where a read holds up no write. */
const READS = ''

/** `keys` must be the caller's own array. */
export function getMany(scope: Scope, keys: Key[]): unknown[] | Promise<unknown[]> {
  scope.session.check()
  const all = keys.length <= KEYS_PER_CALL ? scope.getAll(keys) : undefined
  // Only an answer that comes at once can end early.
  return (all as unknown[] | Promise<unknown[]> | undefined) ?? getInPieces(scope, keys)
}

/** Quicker than encoding it. What is no key stays as it is, and is refused in its turn. */
function copyOf(key: Key): Key {
  if (typeof key !== 'object') return key
  const settled = settleKey(key)
  if (!Array.isArray(settled)) return copyOfPart(settled)
  for (let at = 0; at < settled.length; at++) settled[at] = copyOfPart(settled[at])
  return settled
}

function copyOfPart<Part>(part: Part): Part | Uint8Array {
  return typeof part === 'object' && types.isUint8Array(part) ? Buffer.from(part) : part
}

function getInPieces(scope: Scope, keys: Key[]): Promise<unknown[]> {
  for (let at = 0; at < keys.length; at++) keys[at] = copyOf(keys[at])
  // With a place in the call order, a commit or a close waits for it.
  return scope.session.order.run(READS, [], async () => {
    const snapshot = await TransactionSession.begin(scope.session, { readOnly: true, accepted: true })
    try {
      return await readPieces(scope.on(snapshot), keys)
    } finally {
      snapshot.discard()
    }
  })
}

async function readPieces(scope: Scope, keys: Key[]): Promise<unknown[]> {
  const values: unknown[] = []
  // A remote piece is a round trip, during which the loop turns anyway.
  const most = scope.session.connection.isRemote ? KEYS_PER_CALL : KEYS_PER_PIECE
  let [bytes, count] = [0, most]
  while (values.length < keys.length) {
    if (isTurnDue()) await nextTurn()
    const piece = await scope.getFirst(keys.slice(values.length, values.length + count))
    if ((bytes += piece.bytes) > limits.transactionBytes) {
      const problem = `getMany would read over ${limits.transactionBytes} bytes; ask for fewer keys at a time`
      throw new CairnError('TRANSACTION_TOO_LARGE', problem, { store: scope.table.name })
    }
    values.push(...piece.values)
    // Large values end a piece early, and the keys beyond it were encoded in vain.
    count = Math.min(2 * piece.values.length, most)
  }
  return values
}
