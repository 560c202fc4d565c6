// What storeSuite and relationSuite share: cases that a user may leave out, and sample values.
import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { isDeepStrictEqual } from 'node:util'
import type { Key } from '../../db/index.js'
import { oneOf, rule, type Rule } from '../../util/options.js'

const PATIENCE_MS = 10_000
export const HOUR_MS = 3_600_000

export function listOf(features: readonly string[]): Rule {
  const feature = oneOf(...features)
  return rule(`an array of ${feature.wants}`, (value) => Array.isArray(value) && value.every(feature.accepts))
}

export const samplesRule = rule(
  'an array that starts with three different values',
  (value) =>
    Array.isArray(value) &&
    value.length >= 3 &&
    [0, 1, 2].every((at) => !isDeepStrictEqual(value[at], value[(at + 1) % 3])),
)

/** Values that every codec for plain data keeps. */
export const plainValues = (): unknown[] => [
  { n: 1 },
  { n: 2, tags: ['a'] },
  { text: 'é\0😀', deep: { none: null } },
  '',
  0,
  false,
  [],
]

/** A key of every type, in key order. */
export const orderedKeys = (): Key[] => [
  Uint8Array.of(),
  Uint8Array.of(0),
  Uint8Array.of(255),
  '1',
  'a',
  ['a', 'b'],
  ['a', 1],
  'a\0b',
  -1n,
  1n,
  -Infinity,
  -1.5,
  1,
  2,
  10,
  false,
  true,
]

export async function collect<Row>(rows: AsyncIterable<Row>): Promise<Row[]> {
  const all: Row[] = []
  for await (const row of rows) all.push(row)
  return all
}

export async function eventually(what: string, holds: () => Promise<boolean>): Promise<void> {
  const deadline = Date.now() + PATIENCE_MS
  while (!(await holds())) {
    assert.ok(Date.now() < deadline, `waited ${PATIENCE_MS} ms for ${what}`)
    await sleep(5)
  }
}

/** The first `count` events of a watcher, which must have been given `signal: patience()`. */
export async function firstEvents<Event>(watcher: AsyncIterable<Event>, count: number): Promise<Event[]> {
  const events: Event[] = []
  for await (const event of watcher) if (events.push(event) === count) break
  return events
}

export const patience = (): AbortSignal => AbortSignal.timeout(PATIENCE_MS)
