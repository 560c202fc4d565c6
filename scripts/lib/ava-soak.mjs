// ava's settings for a soak. Its command line can narrow the files of package.json but not add to them.
import { join } from 'node:path'
import { readJson, root } from './process.mjs'

const { ava } = readJson(join(root, 'package.json'))

export default { ...ava, files: [...ava.files, '__test__/soak/**/*.soak.mjs'], timeout: '3h' }
