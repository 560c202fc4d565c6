// For `require`, which gives the function itself. index.mts is the entry for `import`.
import { cairnDriver } from './driver.js'
import type * as types from './types.js'

const entry = Object.assign(cairnDriver, { cairnDriver })

declare namespace entry {
  export type CairnDriver = types.CairnDriver
  export type CairnDriverOptions = types.CairnDriverOptions
  export type ItemOptions = types.ItemOptions
  export type WatchCallback = types.WatchCallback
}

export = entry
