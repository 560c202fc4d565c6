export { Query, type QuerySource } from './query.js'
export type { QueryPlan } from './types.js'
