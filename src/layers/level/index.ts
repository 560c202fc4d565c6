export { CairnLevel } from './level.js'

export type { CairnLevelOptions } from './level.js'
