export { backendSuite } from './backend-suite.js'

export type { BackendFixture } from './backend-suite.js'
export type { Defer, TestFunction } from './suite.js'
