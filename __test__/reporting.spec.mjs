import { once } from 'node:events'
import test from 'ava'
import { live, observe, saved } from 'cairnkv/live'
import { lru } from 'cairnkv/lru'
import { mirror } from 'cairnkv/mirror'
import cairnDriver from 'cairnkv/unstorage'
import { storeWith } from './support/checks.mjs'
import { openForTest } from './support/modes.mjs'

const fail = () => Promise.reject(new Error('down'))
const memory = (t, options) => openForTest(t, { engine: 'memory', ...options })

/** Each causes an error that has no caller. */
const sources = {
  async 'an after trigger'(t, onError) {
    const store = await (await memory(t, { onError })).store('notes')
    store.after('insert', fail)
    await store.put('a', 1)
  },
  async 'a live set'(t, onError) {
    const store = await storeWith(await memory(t), 'notes', { a: { n: 1 } })
    const note = await live(store, { onError }).get('a')
    observe(note, { n: fail })
    note.n = 2
    await saved(note)
  },
  async 'a cache'(_t, onError) {
    const over = { get() {}, put: fail, delete() {}, keys: () => [] }
    const cache = lru({ over, maxEntries: 1, mode: 'write-back', onError })
    for (const key of ['a', 'b']) await cache.put(key, 1)
  },
  async 'a mirror'(t, onError) {
    const handle = await mirror(await memory(t), { checkpoint: fail, apply: fail, read: fail }, { onError })
    await handle.close()
  },
  async 'an unstorage watcher'(t, onError) {
    const driver = cairnDriver({ db: await memory(t), onError })
    t.teardown(() => driver.dispose())
    await driver.watch(fail)
    await driver.setItem('a', '1')
  },
}

for (const [source, provoke] of Object.entries(sources)) {
  test.serial(
    `when the onError of ${source} rejects, that is a warning and the process goes on`,
    async (t) => {
      const onError = (error) => Promise.reject(new Error(`${source} was ${error.message}`))
      const [[warning]] = await Promise.all([once(process, 'warning'), provoke(t, onError)])
      t.like(warning, { name: 'CairnWarning', message: `${source} was down` })
    },
  )
}
