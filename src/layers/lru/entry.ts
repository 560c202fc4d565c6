export interface CacheEntry {
  readonly id: string
  /** `undefined` stands for a delete. */
  readonly value: unknown
  readonly bytes: number
}
