export { CairnLevel } from './level.js'

export type { CairnLevelOptions } from './level.js'
export type { AdapterOptions, AdapterSource } from '../shared/attachment.js'
