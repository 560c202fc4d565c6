// Random queries on random mixed data must agree with plain array operations, whatever the indexes.
import assert from 'node:assert/strict'
import fc from 'fast-check'
import { bytes, volume } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

/** By type and ascending, so that the model compares positions and shares no logic with the product. */
const LADDER = [
  [bytes(), bytes(0), bytes(1), bytes(1, 0), bytes(1, 255), bytes(2), bytes(255), bytes(255, 255)],
  ['', '\0', 'a', 'a\0', 'ab', 'b', '\ud7ff', '\ue000', '\uffff', '😀', '\u{10ffff}', '\u{10ffff}a'],
  [-(2n ** 80n), -1n, 0n, 1n, 2n ** 80n],
  [-Infinity, -1, -Number.MIN_VALUE, 0, Number.MIN_VALUE, 1, 1 + Number.EPSILON, Number.MAX_VALUE, Infinity],
  [false, true],
  [-8.64e15, -1, 0, 1, 8.64e15].map((time) => new Date(time)),
]
const ORDER = LADDER.flat()
const rank = (value) => ORDER.indexOf(value)
const typeOf = (value) => LADDER.findIndex((values) => values.includes(value))

const comparable = fc.oneof(fc.constantFrom(...ORDER), fc.constantFrom('a', 0, 1))
const unordered = fc.constantFrom(NaN, 'a\ud800', new Date(NaN))
const often = (arbitrary, ...others) => fc.oneof({ arbitrary, weight: 8 }, ...others)
const list = fc.array(often(comparable, fc.constant(null)), { maxLength: 3 })
const field = often(
  comparable,
  unordered,
  fc.constantFrom(null, undefined, {}),
  list,
  list.map((items) => new Set(items)),
)
const record = fc.record({ a: field, b: field })

const path = fc.constantFrom('a', 'b')
const whereOn = (on) =>
  fc
    .oneof(
      fc.tuple(
        on,
        fc.constantFrom('==', '==', '!=', 'contains'),
        often(comparable, unordered, fc.constant(null)),
      ),
      fc.tuple(on, fc.constantFrom('<', '<=', '>', '>='), often(comparable, unordered)),
      fc.tuple(
        on,
        fc.constant('in'),
        fc.array(often(comparable, unordered, fc.constant(null)), { maxLength: 8 }),
      ),
      fc.tuple(on, fc.constant('startsWith'), fc.constantFrom(...LADDER[0], ...LADDER[1])),
    )
    .map((args) => ['where', ...args])
const sort = fc.tuple(fc.constant('sort'), path, fc.constantFrom('asc', 'asc', 'desc'))
const filter = fc.constant(['filter', (_, key) => key % 3 !== 0])
const pick = fc.oneof(
  fc.tuple(fc.constant('limit'), fc.nat(6)),
  fc.constant(['distinct', (_, key) => key % 4]),
)
const opening = fc.oneof(
  fc.tuple(whereOn(fc.constant('a')), whereOn(fc.constant('b'))),
  fc.array(fc.oneof(whereOn(path), whereOn(path), sort, filter), { minLength: 1, maxLength: 3 }),
)
// Which rows `limit` and `distinct` pick is defined only after a sort.
const ending = fc.oneof(
  fc.constant([]),
  fc
    .tuple(sort, fc.array(fc.oneof(pick, pick, sort, filter, whereOn(path)), { maxLength: 3 }))
    .map(([first, rest]) => [first, ...rest]),
)
const anySteps = fc.tuple(opening, ending).map((parts) => parts.flat())

const equals = (value, operand) =>
  operand === null ? value == null : rank(operand) >= 0 && value === operand
const ordering = (holds) => (value, operand) =>
  typeOf(operand) >= 0 && typeOf(value) === typeOf(operand) && holds(rank(value), rank(operand))
const OPERATORS = {
  '==': equals,
  '!=': (value, operand) => !equals(value, operand),
  '<': ordering((a, b) => a < b),
  '<=': ordering((a, b) => a <= b),
  '>': ordering((a, b) => a > b),
  '>=': ordering((a, b) => a >= b),
  in: (value, operands) => operands.some((operand) => equals(value, operand)),
  startsWith: (value, start) =>
    typeOf(value) === typeOf(start) && [...start].every((unit, at) => [...value][at] === unit),
  contains: (value, operand) =>
    (Array.isArray(value) || value instanceof Set) && [...value].some((item) => equals(item, operand)),
}

/** Text that sorts as the value does, or '' when it has no place. */
function placeOf(value) {
  const ranks = [value].flat().map(rank)
  return ranks.includes(-1) ? '' : String.fromCharCode(...ranks)
}

const MODEL = {
  where: (rows, name, operator, operand) =>
    rows.filter(([, value]) => OPERATORS[operator](value[name], operand)),
  filter: (rows, accepts) => rows.filter(([key, value]) => accepts(value, key)),
  limit: (rows, count) => rows.slice(0, count),
  distinct: (rows, by) =>
    rows.filter(([key], at) => rows.findIndex(([other]) => by(null, other) === by(null, key)) === at),
  sort: (rows, name, direction) =>
    rows.toSorted(([, x], [, y]) => {
      const [a, b] = [placeOf(x[name]), placeOf(y[name])]
      if (a === '' || b === '') return (a === '') - (b === '')
      return ((a > b) - (a < b)) * (direction === 'asc' ? 1 : -1)
    }),
}

const INDEXES = {
  none: {},
  single: { a: 'a', b: 'b' },
  multi: { aItems: { on: 'a', multi: true }, bItems: { on: 'b', multi: true } },
  compound: { ab: { on: ['a', 'b'] } },
  reversed: { ba: { on: ['b', 'a'] } },
}

eachEngine(
  'any query gives the rows of an array model, with and without indexes',
  async (t, db) => {
    const rows = [...fc.sample(record, { seed: 4, numRuns: 400 }).entries()]
    const stores = []
    for (const [name, indexes] of Object.entries(INDEXES)) {
      stores.push(await db.store(name, { indexes }))
      await stores.at(-1).putMany(rows)
    }

    const fruitful = new Set()
    const property = fc.asyncProperty(anySteps, async (steps) => {
      const expected = steps
        .reduce((left, [step, ...args]) => MODEL[step](left, ...args), rows)
        .map(([key]) => key)
      for (const store of stores) {
        const query = steps.reduce((built, [step, ...args]) => built[step](...args), store.query())
        const { index } = await query.explain()
        const actual = (await query.toArray()).map(([key]) => key)
        if (index !== undefined && !steps.some(([step]) => step === 'sort')) actual.sort((a, b) => a - b)
        assert.deepEqual(actual, expected, `the rows through ${index}`)
        assert.equal(await query.count(), expected.length, `the count through ${index}`)
        if (expected.length > 0) fruitful.add(index)
      }
    })
    await fc.assert(property, { seed: 20_261_220, numRuns: volume(150, 600) })
    t.deepEqual([...fruitful].sort(), [undefined, ...Object.values(INDEXES).flatMap(Object.keys)].sort())
  },
  { options: { durability: 'relaxed' } },
)
