export { batch } from './batch.js'
export { live, observe, saved } from './live.js'

export type { ChildSet, Reference } from './children.js'
export type { LiveSet } from './set.js'
export type { LiveChange, LiveObject, LiveOptions, LiveTargets, Observers, ResolvedTarget } from './types.js'
export type { LiveView } from './view.js'
