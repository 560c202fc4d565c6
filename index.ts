export { destroy, open } from './src/open.js'
export { protobuf } from './src/codec/index.js'
export { CairnError } from './src/errors.js'

export type { Description } from './src/catalog.js'
export type { Codec, CodecOption, ProtobufType } from './src/codec/index.js'
export type { Counters } from './src/counters.js'
export type { Database, TransactionOptions } from './src/database.js'
export type { ErrorCode } from './src/errors.js'
export type { Key, KeyPart, KeyRange } from './src/key/index.js'
export type { OpenOptions } from './src/open.js'
export type { Compaction, Stats, Verification } from './src/reports.js'
export type { Cursor } from './src/scan/cursor.js'
export type { ScanOptions } from './src/scan/plan.js'
export type { Scan } from './src/scan/scan.js'
export type { StandardSchema } from './src/store/schema.js'
export type { Store } from './src/store/store.js'
export type {
  DeepReadonly,
  DeleteOptions,
  Entry,
  PutOptions,
  StoreOptions,
  TtlOptions,
} from './src/store/types.js'
export type { ManualTransaction, Transaction } from './src/transaction/transaction.js'
