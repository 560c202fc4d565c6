export { deleteDeep } from './delete-deep.js'
export { relation } from './open.js'

export type { Lazy } from './lazy.js'
export type { EdgeIndex } from './lookup.js'
export type { Relation } from './relation.js'
export type { AnyStore, Edge, EdgeScanOptions, Pair, RelationOptions, Step, WalkOptions } from './types.js'
export type { EdgeChange, EdgeWatcher, EdgeWatchOptions } from './watch.js'
