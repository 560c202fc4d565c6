export { openDirectory } from './open.js'
export type { Directory, DirectoryOptions } from './types.js'
