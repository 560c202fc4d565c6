import type { Key } from '../../encoding/key/index.js'
import type { Transaction } from '../transaction/transaction.js'

/** What a trigger can listen to. */
export type TriggerOp = 'get' | 'insert' | 'update' | 'delete'

interface Events<Value, K> {
  /** A record was found by its key. */
  get: { op: 'get'; key: K; value: Value; previous: undefined }
  /** A write found its key free. */
  insert: { op: 'insert'; key: K; value: Value; previous: undefined }
  /** A write replaces a record. */
  update: { op: 'update'; key: K; value: Value; previous: Value }
  /** A record that exists is deleted or cleared. */
  delete: { op: 'delete'; key: K; value: undefined; previous: Value }
}

/** What an `after` trigger is told. The values are its own copies. */
export type TriggerEvent<Value, K extends Key = Key, Op extends TriggerOp = TriggerOp> = Events<Value, K>[Op]

/** What a `before` trigger is told. `tx` is the write's transaction; a get has one only if it is made in one. */
export type BeforeEvent<Value, K extends Key = Key, Op extends TriggerOp = TriggerOp> = Op extends 'get'
  ? Events<Value, K>[Op] & { tx: Transaction | undefined }
  : Events<Value, K>[Op] & { tx: Transaction }

/** Options of `before` and `after`. */
export interface TriggerOptions {
  /** A name for `removeTrigger`, unique within the store. */
  id?: string
}
