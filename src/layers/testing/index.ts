export { backendSuite } from './backend-suite.js'
export { relationSuite } from './relation-suite.js'
export { storeSuite } from './store-suite.js'

export type { BackendFixture } from './backend-suite.js'
export type {
  RelationFeature,
  RelationFixture,
  RelationLike,
  RelationSuiteOptions,
} from './relation-suite.js'
export type { StoreFeature, StoreLike, StoreSuiteOptions } from './store-suite.js'
export type { Defer, TestFunction } from './suite.js'
