// Lays out the API reference: docs/reference/api.md, and a page in docs/reference/api/ for each entry of the package.
import { join, posix } from 'node:path'
import { format, resolveConfig } from 'prettier'
import { root, ScriptError } from '../lib/process.mjs'
import { anchorsOf } from './markdown.mjs'
import { SIGNATURE } from './snippets.mjs'
import { topics } from './topics.mjs'

/** @import { Declared, Entry, Signature } from './declarations.mjs' */

const NOTICE = '<!-- Made from the declarations by `npm run docs`. To change it, edit the JSDoc in src/. -->'

/** @param {Entry} entry */
const pathOf = ({ specifier }) => `api/${posix.basename(specifier)}.md`

/** @param {Declared} declared */
function topicOf({ name, file }) {
  const topic = topics.find(({ source }) => source.test(file))
  if (!topic)
    throw new ScriptError(`${name} is declared in ${file}; give that a topic in scripts/docs/topics.mjs.`)
  return topic
}

/**
 * Functions come first, then classes, then the other types, each by name.
 * @param {Declared[]} all
 */
function ordered(all) {
  /** @param {Declared} declared */
  const rank = ({ isFunction, signatures }) =>
    isFunction ? 0 : signatures[0].code.startsWith('class ') ? 1 : 2
  return all.toSorted((a, b) => rank(a) - rank(b) || a.name.localeCompare(b.name, 'en'))
}

/** @param {string} code */
function inline(code) {
  const line = code
    .replace(/\/\*\*.*?\*\//gs, '')
    .replace(/\s+/g, ' ')
    .replaceAll('; }', ' }')
  return line.includes('`') ? `\`\` ${line} \`\`` : `\`${line}\``
}

/** @param {Signature} member */
function memberItem({ code, comment }) {
  const signature = inline(code.replace(/^get (\w+)\(\)/, 'readonly $1'))
  return comment ? `- ${signature}\\\n  ${comment.replace(/\s+/g, ' ')}` : `- ${signature}`
}

/** @param {Declared} declared */
function section({ name, signatures, members }) {
  const body = members
    ? [inline(signatures[0].code), signatures[0].comment, members.map(memberItem).join('\n')]
    : signatures.flatMap(({ code, comment }) => [`\`\`\`${SIGNATURE}\n${code}\n\`\`\``, comment])
  return [`### \`${name}\``, ...body]
}

/** @param {Entry} entry */
function entryPage({ specifier, exports, unexported }) {
  const groups = topics
    .map((topic) => ({ ...topic, all: ordered(exports.filter((each) => topicOf(each) === topic)) }))
    .filter(({ all }) => all.length > 0)
  const headings = [specifier, ...groups.flatMap(({ title, all }) => [title, ...all.map(({ name }) => name)])]
  const anchors = anchorsOf(headings)
  /** @param {Declared} declared */
  const link = ({ name }) => `[\`${name}\`](#${anchors[headings.lastIndexOf(name)]})`
  return [
    `# \`${specifier}\``,
    NOTICE,
    groups.map(({ title, all }) => `- ${title}: ${all.map(link).join(', ')}`).join('\n'),
    ...groups.flatMap(({ title, page, all }) => [
      `## ${title}`,
      `[The manual](../../${page}) has examples and the details.`,
      ...all.flatMap(section),
    ]),
    ...(unexported.length > 0
      ? ['## Types that are not exported', ...ordered(unexported).flatMap(section)]
      : []),
  ]
}

/** @param {Entry[]} entries */
function indexPage(entries) {
  const rows = entries.map((entry) => {
    const values = ordered(entry.exports).filter(
      ({ isFunction, members }) => isFunction || members?.some(({ code }) => code.startsWith('constructor(')),
    )
    const names = values.map(({ name }) => `\`${name}\``).join(', ')
    return `| [\`${entry.specifier}\`](${pathOf(entry)}) | ${names} |`
  })
  return [
    '# API reference',
    NOTICE,
    'Each import has a page with all of its exports.',
    ['| Import | Functions and constructors |', '| - | - |', ...rows].join('\n'),
    'Every other export is a type. That includes classes such as `Database` and `Store`: take them with `import type`,\n' +
      'and get their instances from `open`, `db.store` and the like.',
  ]
}

/**
 * @param {Entry[]} entries
 * @returns {Promise<Map<string, string>>} The text of each page, by its path from the root.
 */
export async function renderReference(entries) {
  const pages = new Map([['api.md', indexPage(entries)]])
  for (const entry of entries) pages.set(pathOf(entry), entryPage(entry))
  const options = {
    ...(await resolveConfig(join(root, 'README.md'))),
    parser: 'markdown',
    objectWrap: /** @type {const} */ ('collapse'),
  }
  const rendered = new Map()
  for (const [path, paragraphs] of pages)
    rendered.set(`docs/reference/${path}`, await format(paragraphs.join('\n\n'), options))
  return rendered
}
