export { KeyvCairn } from './keyv.js'

export type { KeyvCairnOptions } from './keyv.js'
