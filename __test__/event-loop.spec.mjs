import { times } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

const pause = new Int32Array(new SharedArrayBuffer(4))

eachEngine(
  'the event loop turns while answers to writes keep arriving',
  async (t, db) => {
    const store = await db.store('notes')
    let answers = 0
    let most = 0
    let turn = setImmediate(function countTurn() {
      most = Math.max(most, answers)
      answers = 0
      turn = setImmediate(countTurn)
    })
    for (const key of times(40)) {
      const stored = store.put(key, key)
      // So that the answer is there before this callback returns.
      Atomics.wait(pause, 0, 0, 10)
      await stored
      answers++
    }
    clearImmediate(turn)
    most = Math.max(most, answers)
    t.true(most <= 4, `${most} answers came in one turn`)
  },
  { options: { durability: 'relaxed' } },
)
