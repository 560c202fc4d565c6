// The public API. The layers and the command line reach the database through this file alone.
export { open } from './open.js'
export { destroy } from './connect.js'
export { restore } from './backup/restore.js'
export { protobuf } from '../encoding/codec/index.js'
export { CairnError } from '../util/errors.js'
export { decodeKey, encodeKey } from '../encoding/key/public.js'

export type { DumpStream } from './backup/dump.js'
export type { Copied, CopyOptions } from './backup/frames.js'
export type { Feed } from './changes/feed.js'
export type { Change, ChangeLogOptions, ChangesOptions, LoggedChange, WatchOptions } from './changes/types.js'
export type { Codec, CodecOption, ProtobufType } from '../encoding/codec/index.js'
export type { Counters } from './store/counters.js'
export type { Database } from './database.js'
export type { ErrorCode, ErrorDetails } from '../util/errors.js'
export type { Index, LookupOptions } from './indexes/lookup.js'
export type { FieldAt, FieldPath } from '../util/field-path.js'
export type {
  IndexDescription,
  IndexOptions,
  IndexProgress,
  IndexRange,
  IndexSource,
} from './indexes/types.js'
export type { IndexPart, IndexValue } from '../util/key-types.js'
export type { Key, KeyPart, KeyRange } from '../encoding/key/index.js'
export type { OpenOptions } from './connect.js'
export type {
  Operands,
  Operator,
  PlannedLookup,
  PlannedStep,
  Query,
  QueryPlan,
  Related,
  SortDirection,
} from './query/index.js'
export type { Compaction, Histogram, Stats, Verification } from './reports.js'
export type { Cursor } from './scan/cursor.js'
export type { ScanOptions } from './scan/plan.js'
export type { Scan } from './scan/scan.js'
export type { EdgeOptions, RelationEnd } from './store/open.js'
export type { StandardSchema, ValidationResult } from './store/schema.js'
export type { Store } from './store/store.js'
export type {
  BatchOperation,
  DeepReadonly,
  DeleteOptions,
  Entry,
  PutOptions,
  StoreOptions,
  TtlOptions,
} from './store/types.js'
export type { Description, EndDescription } from './store/description.js'
export type { TransactionOptions } from './transaction/run.js'
export type { ManualTransaction, Transaction } from './transaction/transaction.js'
export type { BeforeEvent, TriggerEvent, TriggerOp, TriggerOptions } from './triggers/types.js'
export type { StoreKind } from '../native/catalog-entry.js'
