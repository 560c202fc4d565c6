// Turns what an index takes from a record into encoded index values.
import { types } from 'node:util'
import { encodeIndexValue } from '../../encoding/key/index.js'
import type { IndexDefinition } from '../../native/catalog-entry.js'
import { CairnError } from '../../util/errors.js'
import { foldCase } from './fold.js'

type Reader = (value: unknown) => unknown
/** An `undefined` among them stands for a value that no index holds. */
export type Values = (Buffer | undefined)[]

/** One part, or an array of them. Gives `undefined` for what no index holds. */
export function encodeValue(value: unknown, fold?: IndexDefinition['fold']): Buffer | undefined {
  const parts: unknown[] = Array.isArray(value) ? value : [value]
  return encodeIndexValue(fold ? parts.map(foldCase) : parts)
}

/** `readers` has one reader for each of the index's paths, or its function. */
export function valuesReader(index: IndexDefinition, readers: Reader[]): (value: unknown) => Values {
  const { multi, fold } = index
  if (readers.length > 1) {
    const partsOf = (value: unknown): unknown[] => readers.map((read) => read(value))
    return multi ? (value) => spread(index, partsOf(value)) : (value) => [encodeValue(partsOf(value), fold)]
  }
  const [read] = readers
  if (!multi) return (value) => [encodeValue(read(value), fold)]
  return (value) => {
    const found = read(value)
    return Array.from(isList(found) ? found : [found], (element) => encodeValue(element, fold))
  }
}

/** One compound value for each element of the part that is a list. */
function spread({ on = [], multiPart, fold }: IndexDefinition, parts: unknown[]): Values {
  const at = multiPart === undefined ? parts.findIndex(isList) : on.indexOf(multiPart)
  const list = parts[at]
  if (!isList(list)) return [encodeValue(parts, fold)]
  const last = multiPart === undefined ? parts.findLastIndex(isList) : at
  if (last !== at) {
    throw new CairnError(
      'INVALID_VALUE',
      `${JSON.stringify(on[at])} and ${JSON.stringify(on[last])} are both lists, and a multi index takes one; change the value, or name that field in multi`,
    )
  }
  return Array.from(list, (element) => encodeValue(parts.with(at, element), fold))
}

function isList(value: unknown): value is Iterable<unknown> {
  return Array.isArray(value) || types.isSet(value)
}
