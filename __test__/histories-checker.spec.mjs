// The checker of histories, on small ones whose verdict is known.
import test from 'ava'
import { times } from './support/checks.mjs'
import { findAnomalies } from './support/histories-checker.mjs'

const append = (key, value) => ['append', key, value]
const read = (key, ...list) => ['read', key, list]
/** These all overlap in time unless `during` says otherwise. */
const done = (...ops) => ({ start: 0, end: 100, committed: true, ops })
const failed = (...ops) => ({ ...done(...ops), committed: false })
const during = (start, end, transaction) => ({ ...transaction, start, end })

function verdict(title, expected, history, final) {
  test(title, (t) => {
    const found = findAnomalies(history, new Map(Object.entries(final)))
    t.deepEqual([...new Set(found.map(({ anomaly }) => anomaly))], expected)
  })
}

const wroteX = done(append('x', 1))
const wroteBoth = done(append('x', 1), append('y', 2))
const wroteTwice = done(append('x', 1), append('x', 2))

verdict(
  'a serial history is sound',
  [],
  [
    during(0, 1, done(read('x'), append('x', 1), read('x', 1))),
    during(2, 3, failed(append('x', 2), read('x', 1, 2))),
    during(4, 5, done(['undone', 'x', 3], append('x', 4), read('x', 1, 4), read('y'))),
  ],
  { x: [1, 4] },
)
verdict(
  'a read may miss a write that overlaps it',
  [],
  [during(0, 2, wroteX), during(2, 3, done(read('x')))],
  { x: [1] },
)
verdict(
  'a read may not miss a write that had ended',
  ['real-time cycle'],
  [during(0, 1, wroteX), during(0, 2, done(read('y'))), during(3, 4, done(read('x')))],
  { x: [1] },
)
verdict(
  'a read may not see a write that had not begun',
  ['real-time cycle'],
  [during(2, 3, wroteX), during(0, 1, done(read('x', 1)))],
  { x: [1] },
)
verdict(
  'writes in opposite orders are a cycle',
  ['write-write cycle'],
  [wroteBoth, done(append('x', 3), append('y', 4))],
  { x: [1, 3], y: [4, 2] },
)
verdict(
  'reading each other is a cycle',
  ['write-read cycle'],
  [done(append('x', 1), read('y', 2)), done(append('y', 2), read('x', 1))],
  { x: [1], y: [2] },
)
verdict('read skew is a cycle', ['read-write cycle'], [wroteBoth, done(read('x'), read('y', 2))], {
  x: [1],
  y: [2],
})
verdict(
  'read skew counts in a transaction that failed',
  ['read-write cycle'],
  [wroteBoth, failed(read('x'), read('y', 2))],
  { x: [1], y: [2] },
)
verdict(
  'write skew is a cycle',
  ['read-write cycle'],
  [done(read('y'), append('x', 1)), done(read('x'), append('y', 2))],
  { x: [1], y: [2] },
)
verdict(
  'two readers may not disagree on the order of two writes',
  ['read-write cycle'],
  [wroteX, done(append('y', 2)), done(read('x', 1), read('y')), done(read('x'), read('y', 2))],
  { x: [1], y: [2] },
)
verdict(
  'a failed append may not be read',
  ['aborted read', 'diverging read'],
  [failed(append('x', 1)), done(read('x', 1))],
  {},
)
verdict('an undone append may not be stored', ['aborted read'], [done(['undone', 'x', 1])], { x: [1] })
verdict(
  'half of a transaction may not be read',
  ['intermediate read', 'read-write cycle'],
  [wroteTwice, done(read('x', 1))],
  { x: [1, 2] },
)
verdict('a committed append may not be lost', ['lost append'], [wroteX, done(append('x', 2))], { x: [2] })
verdict('an append may not apply twice', ['duplicated append'], [wroteX], { x: [1, 1] })
verdict('appends keep their order', ['reordered appends'], [wroteTwice], { x: [2, 1] })
verdict('a value may not turn up under another key', ['unwritten value'], [wroteX], { x: [1], y: [1] })
verdict('a transaction must see its own append', ['inconsistent read'], [done(append('x', 1), read('x'))], {
  x: [1],
})
verdict(
  'a transaction may not see its append early',
  ['inconsistent read'],
  [done(read('x', 1), append('x', 1))],
  { x: [1] },
)
verdict('a read must be repeatable', ['inconsistent read'], [wroteX, done(read('x'), read('x', 1))], {
  x: [1],
})

const LONG = 12_000
verdict(
  'a cycle through 12,000 transactions is found',
  ['write-read cycle'],
  times(LONG, (n) => done(read(`${n}`, n), append(`${(n + 1) % LONG}`, (n + 1) % LONG))),
  Object.fromEntries(times(LONG, (n) => [n, [n]])),
)
