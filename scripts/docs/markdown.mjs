// Reads as much Markdown as the pages use. Prettier keeps them to fenced blocks and `#` headings.
import { readdirSync, readFileSync } from 'node:fs'
import { join, relative, sep } from 'node:path'
import { filesIn } from '../lib/outputs.mjs'
import { root } from '../lib/process.mjs'

/** @typedef {{ line: number, info: string, code: string }} Block `line` is that of its opening fence. */
/** @typedef {{ line: number, text: string }} Line */
/** @typedef {{ path: string, blocks: Block[], prose: Line[] }} Page `path` is from the root, with `/`. */

/**
 * @param {string} path
 * @param {string} markdown
 * @returns {Page}
 */
export function parsePage(path, markdown) {
  /** @type {Page} */
  const page = { path, blocks: [], prose: [] }
  /** @type {{ fence: string, block: Block } | undefined} */
  let open
  for (const [index, text] of markdown.split(/\r?\n/).entries()) {
    const [, fence, info] = /^[\s>]*(`{3,}|~{3,})([^`]*)$/.exec(text) ?? []
    if (open) {
      if (fence?.startsWith(open.fence) && info.trim() === '') open = undefined
      else open.block.code += `${text}\n`
    } else if (fence) {
      open = { fence, block: { line: index + 1, info: info.trim(), code: '' } }
      page.blocks.push(open.block)
    } else {
      page.prose.push({ line: index + 1, text })
    }
  }
  return page
}

/** @param {string} path */
export function readPage(path) {
  return parsePage(path, readFileSync(join(root, path), 'utf8'))
}

/** The pages at the root and in docs/, and those of the examples and the benchmark. */
export function readPages() {
  const files = [
    ...readdirSync(root).map((name) => join(root, name)),
    ...filesIn(join(root, 'docs')),
    ...filesIn(join(root, 'examples')),
    join(root, 'bench', 'README.md'),
  ]
  return files
    .filter((file) => file.endsWith('.md'))
    .map((file) => readPage(relative(root, file).replaceAll(sep, '/')))
}

/**
 * The anchors that GitHub gives to a page's headings.
 * @param {string[]} headings
 */
export function anchorsOf(headings) {
  /** @type {string[]} */
  const anchors = []
  for (const heading of headings) {
    const plain = heading.replace(/\]\([^)]*\)/g, '').toLowerCase()
    const slug = plain.replace(/[^\p{L}\p{N}_ -]/gu, '').replaceAll(' ', '-')
    let anchor = slug
    for (let repeat = 1; anchors.includes(anchor); repeat++) anchor = `${slug}-${repeat}`
    anchors.push(anchor)
  }
  return anchors
}
