// `npm run lint` runs these checks on the real pages. Here each is shown a mistake.
import { readFileSync } from 'node:fs'
import test from 'ava'
import { checkReference } from '../scripts/docs/check.mjs'
import { checkErrorCodes } from '../scripts/docs/error-codes.mjs'
import { checkLinks } from '../scripts/docs/links.mjs'
import { parsePage } from '../scripts/docs/markdown.mjs'
import { checkSnippets } from '../scripts/docs/snippets.mjs'

const page = (path, ...lines) => parsePage(path, lines.join('\n'))
const block = (info, ...lines) => ['```' + info, ...lines, '```']
const places = (problems) => problems.map((problem) => problem.split(': ')[0])

test('a misspelt method, option or import is reported at its line of the page', (t) => {
  const problems = checkSnippets([
    page(
      'docs/a.md',
      ...block('ts', "await users.get('ada')", "await users.gett('ada')"),
      ...block('js', "await db.store('notes', { tll: 1 })"),
      ...block('ts', "import { relations } from 'cairnkv/relation'"),
      ...block('ts', "await accounts.get('only the context of another page has this')"),
    ),
  ])
  t.deepEqual(places(problems), ['docs/a.md:3', 'docs/a.md:6', 'docs/a.md:9', 'docs/a.md:12'])
  for (const [at, word] of ['gett', 'tll', 'relations', 'accounts'].entries())
    t.true(problems[at].includes(word))
})

test('a block cannot escape the compiler by its label, outside the API reference', (t) => {
  const blocks = ['', 'typescript', 'ts signature', 'sh'].flatMap((info) => block(info, 'wrong('))
  t.deepEqual(
    places(checkSnippets([page('docs/a.md', ...blocks), page('docs/reference/api/a.md', ...blocks)])),
    ['docs/a.md:1', 'docs/a.md:4', 'docs/a.md:7', 'docs/reference/api/a.md:1', 'docs/reference/api/a.md:4'],
  )
})

test('a link to a missing file or heading is reported', (t) => {
  const pages = [
    page(
      'docs/a.md',
      '# One',
      '[a](#one) [b](b.md#the-open-call-1) [c](../LICENSE) `[d](code)`',
      '[e](c.md) [f](b.md#two)',
    ),
    page('docs/b.md', '# The `open` call', '## The open call', ...block('sh', '# Two')),
  ]
  t.deepEqual(checkLinks(pages), [
    'docs/a.md:3: there is no file docs/c.md',
    'docs/a.md:3: docs/b.md has no heading #two',
  ])
})

test('an error code that is missing, repeated or made up is reported', (t) => {
  const errors = page('errors.md', '| `IO`, `LOST` | Not `BUSY` |', '| `IO` | Again |')
  t.deepEqual(checkErrorCodes(errors, "type ErrorCode = 'BUSY' | 'IO'"), [
    'errors.md:1: LOST is not an ErrorCode',
    'errors.md:2: IO is listed twice',
    'errors.md: BUSY is not listed',
  ])
})

test('a page of the reference that differs, is missing or is left over is reported', (t) => {
  const reference = new Map([
    ['docs/reference/api.md', readFileSync(new URL('../docs/reference/api.md', import.meta.url), 'utf8')],
    ['docs/reference/api/lru.md', 'something else'],
    ['docs/reference/api/new.md', ''],
  ])
  t.deepEqual(
    places(
      checkReference(reference, [
        'docs/reference/api.md',
        'docs/reference/api/lru.md',
        'docs/reference/api/live.md',
      ]),
    ),
    ['docs/reference/api/lru.md', 'docs/reference/api/new.md', 'docs/reference/api/live.md'],
  )
})
