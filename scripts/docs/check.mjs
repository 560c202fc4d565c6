// Every check of the pages, against the package as it is built in dist.
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { root } from '../lib/process.mjs'
import { readEntries } from './declarations.mjs'
import { checkErrorCodes } from './error-codes.mjs'
import { checkLinks } from './links.mjs'
import { readPage, readPages } from './markdown.mjs'
import { renderReference } from './reference.mjs'
import { checkSnippets } from './snippets.mjs'

/** @param {Map<string, string>} reference */
function write(reference) {
  rmSync(join(root, 'docs', 'reference', 'api'), { recursive: true, force: true })
  mkdirSync(join(root, 'docs', 'reference', 'api'))
  for (const [path, text] of reference) writeFileSync(join(root, path), text)
}

/**
 * @param {Map<string, string>} reference
 * @param {string[]} paths Of the pages that exist.
 * @returns {string[]} The problems.
 */
export function checkReference(reference, paths) {
  /** @param {string} path */
  const isCurrent = (path) =>
    paths.includes(path) && readFileSync(join(root, path), 'utf8') === reference.get(path)
  return [
    ...new Set([...reference.keys(), ...paths.filter((path) => path.startsWith('docs/reference/api/'))]),
  ]
    .filter((path) => !isCurrent(path))
    .map((path) => `${path}: it does not match the declarations; run \`npm run docs\``)
}

/**
 * A user must be able to import every type of ours that a public signature names.
 * @param {import('./declarations.mjs').Entry[]} entries
 * @returns {string[]} The problems.
 */
function checkTypesExported(entries) {
  return entries.flatMap(({ specifier, missing }) =>
    missing.map(({ name, file }) => `${file}: ${specifier} names ${name}; export that type, or inline it`),
  )
}

/**
 * @param {{ writeReference: boolean }} options
 * @returns {Promise<string[]>} The problems.
 */
export async function checkDocs({ writeReference }) {
  const entries = readEntries()
  const reference = await renderReference(entries)
  if (writeReference) write(reference)
  const pages = readPages()
  const errorCode = entries.flatMap(({ exports }) => exports).find(({ name }) => name === 'ErrorCode')
  return [
    ...checkReference(
      reference,
      pages.map(({ path }) => path),
    ),
    ...checkErrorCodes(readPage('docs/reference/errors.md'), errorCode?.signatures[0].code ?? ''),
    ...checkTypesExported(entries),
    ...checkLinks(pages),
    ...checkSnippets(pages),
  ]
}
