import { randomFrom } from './fixtures/damage-random.mjs'
import { volume } from './support/checks.mjs'
import { drawSeed } from './support/model.mjs'
import { eachEngine } from './support/modes.mjs'
import { drawsFrom } from './support/store-draws.mjs'
import { Run } from './support/store-run.mjs'

const TRACE_LINES = 40

eachEngine(
  'index changes, savepoints, two handles, failed commits and reopening agree with a plain model',
  async (t, db, mode) => {
    const seed = drawSeed()
    t.log(`SEED=${seed}`)
    const run = new Run(mode, drawsFrom(randomFrom(seed)))
    try {
      await run.start(db)
      for (let left = volume(mode.remote ? 40 : 100, 3000); left > 0; left--) await run.step()
      t.pass()
    } catch (error) {
      t.log(run.trace.slice(-TRACE_LINES).join('\n'))
      throw error
    } finally {
      await run.stop()
    }
  },
)
