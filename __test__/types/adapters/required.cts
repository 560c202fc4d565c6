import cairnDriver = require('cairnkv/unstorage')

const options: cairnDriver.CairnDriverOptions = { path: 'data' }
export const name: string = cairnDriver(options).name
// @ts-expect-error: a path is text
cairnDriver({ path: 1 })
