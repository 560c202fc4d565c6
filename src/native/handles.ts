// Chooses the numbers under which the addon keeps databases, transactions, scans and watchers.
//
// A busy process goes through all 32 bits within hours, so whatever may live that long reserves its number.
const reserved = new Set<number>()
let last = 0

/** A number for something that the addon is about to make. */
export function newHandle(): number {
  do last = (last % 0xffff_ffff) + 1
  while (reserved.has(last))
  return last
}

export function reserveHandle(handle: number): void {
  reserved.add(handle)
}

export function freeHandle(handle: number): void {
  reserved.delete(handle)
}
