export { Query } from './query.js'
export type {
  Operands,
  Operator,
  PlannedLookup,
  PlannedStep,
  QueryPlan,
  Related,
  SortDirection,
} from './types.js'
