// Type-checks the code blocks of the pages. Each is a module of its own, and the names that it takes for
// granted are globals from context/: `all.mts`, and the file that is named like its page.
import { existsSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { basename, join, relative, resolve } from 'node:path'
import { stateDirectory } from '../lib/lock.mjs'
import { root } from '../lib/process.mjs'
import { withCompiler } from './compiler.mjs'

/** @import { Diagnostic, Program } from 'typescript/sync' */
/** @import { Block, Page } from './markdown.mjs' */

const COMPILED = ['ts', 'js']
const NOT_JAVASCRIPT = ['sh', 'text', 'json', 'toml', 'sql', 'rust']

/** Their `js` blocks are untyped programs, which __test__/examples.spec.mjs runs instead. */
const RUN_BY_TESTS = ['README.md', 'docs/guides/tutorial.md']

/** Marks a declaration that the API reference copies from dist. No other page may use it. */
export const SIGNATURE = 'ts signature'

/**
 * @param {Page} page
 * @param {Block} block
 */
const isExempt = ({ path }, { info }) =>
  NOT_JAVASCRIPT.includes(info) || (info === SIGNATURE && path.startsWith('docs/reference/api/'))

/** @param {Page} page */
const contextOf = ({ path }) =>
  ['all', basename(path, '.md')]
    .map((name) => join(root, 'scripts', 'docs', 'context', `${name}.mts`))
    .filter((file) => existsSync(file))

/**
 * @param {Diagnostic} diagnostic
 * @returns {string}
 */
const explain = ({ text, messageChain = [] }) => [text, ...messageChain.map(explain)].join('\n  ')

/**
 * @param {Page} page
 * @param {string} directory
 * @param {(files: string[]) => Program} compile
 */
function checkPage(page, directory, compile) {
  const problems = []
  const modules = []
  for (const block of page.blocks) {
    if (block.info === 'js' && RUN_BY_TESTS.includes(page.path)) continue
    if (COMPILED.includes(block.info)) {
      const file = join(directory, `${block.line}.m${block.info}`)
      // The padding gives each line the number that it has on the page.
      writeFileSync(file, '\n'.repeat(block.line) + block.code)
      modules.push(file)
    } else if (!isExempt(page, block)) {
      const known = [...COMPILED, ...NOT_JAVASCRIPT].join(', ')
      problems.push(`${page.path}:${block.line}: a block is marked "${block.info}"; use one of ${known}`)
    }
  }
  if (modules.length === 0) return problems

  const files = [...contextOf(page), ...modules]
  const program = compile(files)
  const diagnostics = [
    ...program.getProgramDiagnostics(),
    ...program.getSyntacticDiagnostics(files),
    ...program.getSemanticDiagnostics(files),
  ]
  for (const diagnostic of diagnostics) {
    const file = diagnostic.fileName && resolve(diagnostic.fileName)
    const path = !file || modules.includes(file) ? page.path : relative(root, file)
    problems.push(`${path}:${(diagnostic.startPosition?.line ?? 0) + 1}: ${explain(diagnostic)}`)
  }
  return problems
}

/**
 * @param {Page[]} pages
 * @returns {string[]} The problems.
 */
export function checkSnippets(pages) {
  // Inside the package, where its own name and its dependencies resolve.
  mkdirSync(stateDirectory, { recursive: true })
  const scratch = mkdtempSync(join(stateDirectory, 'snippets-'))
  try {
    return withCompiler((compile) =>
      pages.flatMap((page) => checkPage(page, mkdtempSync(join(scratch, 'page-')), compile)),
    )
  } finally {
    rmSync(scratch, { recursive: true, force: true })
  }
}
