// The compiler as an application would have it: strict, and finding cairnkv by its name in dist.
import { API } from 'typescript/sync'
import { root } from '../lib/process.mjs'

const compilerOptions = {
  target: 'es2022',
  lib: ['es2024', 'esnext.disposable'],
  module: 'node16',
  types: ['node'],
  strict: true,
  checkJs: true,
  skipLibCheck: true,
  noEmit: true,
}

/**
 * @template T
 * @param {(compile: (files: string[]) => import('typescript/sync').Program) => T} use Its programs end with it.
 * @returns {T}
 */
export function withCompiler(use) {
  const api = new API({ cwd: root })
  try {
    const config = { compilerOptions, files: ['index.ts'] }
    const { options } = api.parseJsonConfigFileContent(config, { configDirectory: root })
    return use((files) => api.createProgram(files, options))
  } finally {
    api.close()
  }
}
