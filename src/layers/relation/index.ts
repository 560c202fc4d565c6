export { deleteDeep } from './delete-deep.js'
export { relation } from './open.js'

export type { Lazy } from './lazy.js'
export type { EdgeIndex } from './lookup.js'
export type { Relation } from './relation.js'
export type {
  AnyStore,
  Edge,
  EdgeScanOptions,
  Pair,
  PayloadArguments,
  RelationOptions,
  Step,
  StoreInput,
  StoreKey,
  StoreValue,
  WalkOptions,
  WithPayload,
} from './types.js'
export type { EdgeChange, EdgeWatcher, EdgeWatchOptions } from './watch.js'
