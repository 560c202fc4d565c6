export { cairnDriver, cairnDriver as default } from './driver.js'

export type { CairnDriver, CairnDriverOptions, ItemOptions, WatchCallback } from './types.js'
