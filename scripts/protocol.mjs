// Writes src/native/protocol.ts from protocol.json, which crates/core/build.rs turns into Rust constants.
// With --check, it fails instead if the file is out of date.
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { main, root, ScriptError } from './lib/process.mjs'

/**
 * A group becomes a `const enum`, or with `list` an array of that name, which maps each number to its name.
 * @typedef {{ doc: string, list?: string, values: Record<string, number | { value: number, doc: string }> }} Group
 */

const TARGET = 'src/native/protocol.ts'

/** @param {[string, Group]} entry */
function declare([name, { doc, list, values }]) {
  const members = Object.entries(values).map(([key, member]) =>
    typeof member === 'number' ? { key, value: member, doc: '' } : { key, ...member },
  )
  if (new Set(members.map(({ value }) => value)).size < members.length) {
    throw new ScriptError(`Two members of ${name} in protocol.json share a number; give each its own.`)
  }
  if (list) {
    if (members.some(({ value }, place) => value !== place)) {
      throw new ScriptError(`${name} in protocol.json is a list; number its members in order from 0.`)
    }
    const names = members.map(({ key }) => `'${key.toLowerCase()}'`)
    return `/** ${doc} */\n// prettier-ignore\nexport const ${list} = [${names.join(', ')}] as const\n`
  }
  const lines = members.map(
    (member) => `${member.doc && `  /** ${member.doc} */\n`}  ${member.key} = ${member.value},\n`,
  )
  return `/** ${doc} */\nexport const enum ${name} {\n${lines.join('')}}\n`
}

await main(async () => {
  /** @type {Record<string, Group>} */
  const groups = JSON.parse(readFileSync(join(root, 'protocol.json'), 'utf8'))
  const notice = '// Generated from protocol.json. Edit that file, and run `node scripts/protocol.mjs`.\n'
  const code = [notice, ...Object.entries(groups).map(declare)].join('\n')
  if (!process.argv.includes('--check')) return writeFileSync(join(root, TARGET), code)
  if (readFileSync(join(root, TARGET), 'utf8').replaceAll('\r\n', '\n') !== code) {
    throw new ScriptError(`${TARGET} does not match protocol.json; run \`node scripts/protocol.mjs\`.`)
  }
})
