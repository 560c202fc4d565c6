export { Query, type QuerySource } from './query.js'
export type {
  Comparable,
  Operands,
  Operator,
  PlannedLookup,
  PlannedStep,
  QueryPlan,
  Related,
  SortDirection,
} from './types.js'
