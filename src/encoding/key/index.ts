// A re-export compiles to a getter, so code that runs for every key imports from the files themselves.
export { readKey } from './read.js'
export { showKey } from './show.js'
export { spanOf } from './span.js'
export type { Key, KeyPart, KeyRange } from '../../util/key-types.js'
export { encodeIndexValue, encodeKey, settleKey } from './write.js'
export { partsOf } from './public.js'
