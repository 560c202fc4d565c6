export { cairnDriver, cairnDriver as default } from './driver.js'

export type { CairnDriver, CairnDriverOptions } from './types.js'
