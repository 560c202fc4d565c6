export { open } from './src/open.js'
export { destroy } from './src/connect.js'
export { restore } from './src/backup/restore.js'
export { protobuf } from './src/codec/index.js'
export { CairnError } from './src/errors.js'
export { decodeKey, encodeKey } from './src/key/public.js'

export type { DumpStream } from './src/backup/dump.js'
export type { Copied, CopyOptions } from './src/backup/frames.js'
export type { Feed } from './src/changes/feed.js'
export type {
  Change,
  ChangeLogOptions,
  ChangesOptions,
  LoggedChange,
  WatchOptions,
} from './src/changes/types.js'
export type { Codec, CodecOption, ProtobufType } from './src/codec/index.js'
export type { Counters } from './src/counters.js'
export type { Database } from './src/database.js'
export type { ErrorCode, ErrorDetails } from './src/errors.js'
export type { Index, LookupOptions } from './src/indexes/lookup.js'
export type { FieldAt, FieldPath } from './src/indexes/paths.js'
export type {
  IndexDescription,
  IndexOptions,
  IndexPart,
  IndexProgress,
  IndexRange,
  IndexSource,
  IndexValue,
} from './src/indexes/types.js'
export type { Key, KeyPart, KeyRange } from './src/key/index.js'
export type { OpenOptions } from './src/connect.js'
export type {
  Operands,
  Operator,
  PlannedLookup,
  PlannedStep,
  Query,
  QueryPlan,
  Related,
  SortDirection,
} from './src/query/index.js'
export type { Compaction, Histogram, Stats, Verification } from './src/reports.js'
export type { Cursor } from './src/scan/cursor.js'
export type { ScanOptions } from './src/scan/plan.js'
export type { Scan } from './src/scan/scan.js'
export type { EdgeOptions } from './src/store/open.js'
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
export type { Description } from './src/stored.js'
export type { TransactionOptions } from './src/transaction/run.js'
export type { ManualTransaction, Transaction } from './src/transaction/transaction.js'
export type { BeforeEvent, TriggerEvent, TriggerOp, TriggerOptions } from './src/triggers/types.js'
