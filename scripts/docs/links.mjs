// Checks that relative links lead to a file, and their anchors to a heading. Other sites are not asked.
import { existsSync } from 'node:fs'
import { join, posix } from 'node:path'
import { root } from '../lib/process.mjs'
import { anchorsOf } from './markdown.mjs'

/** @import { Page } from './markdown.mjs' */

/** @param {string} text */
function targetsIn(text) {
  const withoutCode = text.replace(/(`+).*?\1/g, '')
  return [...withoutCode.matchAll(/\]\(([^\s)]+)|^\[[^\]^]+\]: (\S+)/g)]
    .map(([, inline, defined]) => inline ?? defined)
    .filter((target) => !/^[a-z]+:/.test(target))
}

/** @param {Page} page */
const headingsOf = ({ prose }) => prose.flatMap(({ text }) => /^#+ (.*)/.exec(text)?.[1] ?? [])

/**
 * @param {Page[]} pages
 * @returns {string[]} The problems.
 */
export function checkLinks(pages) {
  const anchors = new Map(pages.map((page) => [page.path, anchorsOf(headingsOf(page))]))
  const problems = []
  for (const { path, prose } of pages) {
    for (const { line, text } of prose) {
      for (const target of targetsIn(text)) {
        const [file, anchor] = target.split('#').map(decodeURIComponent)
        const linked = file ? posix.join(posix.dirname(path), file) : path
        if (!anchors.has(linked) && !existsSync(join(root, linked))) {
          problems.push(`${path}:${line}: there is no file ${linked}`)
        } else if (anchor !== undefined && !anchors.get(linked)?.includes(anchor)) {
          problems.push(`${path}:${line}: ${linked} has no heading #${anchor}`)
        }
      }
    }
  }
  return problems
}
