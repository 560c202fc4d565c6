export { KeyvCairn } from './keyv.js'

export type { KeyvCairnOptions } from './keyv.js'
export type { AdapterOptions, AdapterSource } from '../shared/attachment.js'
