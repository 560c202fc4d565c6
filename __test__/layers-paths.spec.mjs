// Every layer that takes a field path reads a field whose name has a dot.
import { join } from 'node:path'
import { relation } from 'cairnkv/relation'
import { storeWith } from './support/checks.mjs'
import { cli } from './support/cli.mjs'
import { inMode, openForTest, temporaryDirectory } from './support/modes.mjs'

const keys = async (query) => (await query.toArray()).map(([key]) => key)

inMode(
  'memory',
  'where, matches, sort and distinct read a dotted name, and the nested path wins',
  async (t) => {
    const db = await openForTest(t, { engine: 'memory' })
    const store = await storeWith(db, 'towns', {
      a: { 'x.y': 3 },
      b: { x: { y: 1 }, 'x.y': 9 },
      c: { 'x.y': 2 },
      d: { x: { y: 3 } },
    })
    t.deepEqual(await keys(store.query().where('x.y', '>', 1)), ['a', 'c', 'd'])
    t.true(store.query().where('x.y', '==', 2).matches({ 'x.y': 2 }))
    t.deepEqual(await keys(store.query().sort('x.y')), ['b', 'c', 'a', 'd'])
    t.deepEqual(await keys(store.query().distinct('x.y')), ['a', 'b', 'c'])

    const roads = await relation(db, 'roads', { indexes: { length: 'length.km' } })
    await roads.add('a', 'b', { 'length.km': 7 })
    t.like(await roads.by('length').get(7), { from: 'a', to: 'b' })
  },
)

inMode('btree', 'columns with dots are imported, keyed, indexed and exported by their names', async (t) => {
  const path = join(temporaryDirectory(t), 'db')
  const input = 'Town.Id,Infant.Mortality\na,22\nb,18\n'
  t.is(
    (
      await cli(['import', path, 'towns', '-', '--key', 'Town.Id', '--numbers', 'Infant.Mortality'], {
        input,
      })
    ).code,
    0,
  )
  t.is(
    (await cli(['export', path, 'towns', '--format', 'csv'])).out,
    'key,Town.Id,Infant.Mortality\r\na,a,22\r\nb,b,18\r\n',
  )
  const towns = await (await openForTest(t, path)).store('towns', { indexes: { rate: 'Infant.Mortality' } })
  t.deepEqual(await keys(towns.query().where('Infant.Mortality', '>', 20)), ['a'])
})
