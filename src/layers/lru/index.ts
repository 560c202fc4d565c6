export { lru } from './cache.js'
export type { Lru, LruBackend, LruOptions } from './types.js'
