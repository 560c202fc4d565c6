// Old and new code serve one database as real processes, through each kind of change and its rollback.
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { times, until } from './support/checks.mjs'
import { eachEngine } from './support/modes.mjs'

const fixture = fileURLToPath(new URL('fixtures/deployed-shop.mjs', import.meta.url))
const PRODUCTS = 20
/** What each worker must serve in each phase of a deploy. */
const ORDERS_PER_PHASE = 8

class Cluster {
  acknowledged = []
  failures = []
  warnings = []
  #workers = new Set()
  #started = 0

  constructor(t, target) {
    this.target = target
    t.teardown(() => this.#workers.forEach(({ child }) => child.kill('SIGKILL')))
  }

  /** Resolves once every worker, the new one too, has served for a while. */
  async start(release) {
    const name = `worker${this.#started++}`
    const child = fork(fixture, [JSON.stringify(this.target), release, name, PRODUCTS], { execArgv: [] })
    const worker = { child, orders: 0, exited: once(child, 'exit') }
    void worker.exited.then(([status]) => status !== 0 && this.failures.push(`${name} ended with ${status}`))
    child.on('message', ({ order, failure, warning }) => {
      if (failure) this.failures.push(failure)
      if (warning) this.warnings.push(warning)
      if (!order) return
      worker.orders++
      this.acknowledged.push(order)
      for (const other of this.#workers)
        if (other !== worker) other.child.send({ othersOrder: order }, () => {})
    })
    this.#workers.add(worker)
    await this.serve()
    return worker
  }

  async stop(worker) {
    this.#workers.delete(worker)
    worker.child.send({ isStopping: true }, () => {})
    await worker.exited
    await this.serve()
  }

  serve() {
    const goals = [...this.#workers].map((worker) => [worker, worker.orders + ORDERS_PER_PHASE])
    const isDone = () => this.failures.length > 0 || goals.every(([worker, goal]) => worker.orders >= goal)
    return until('each worker has served its orders', isDone)
  }
}

for (const [change, before = 'old'] of [
  ['a new shape'],
  ['the end of the old shape', 'a new shape'],
  ['a changed computed index'],
  ['a new computed index'],
  ['making a computed index unique', 'a new computed index'],
  ['a new unique index on a folded field'],
  ['a dropped index'],
  ['a renamed store'],
]) {
  eachEngine(
    `${change} is deployed, rolled back and deployed again without a failed request`,
    async (t, db, mode) => {
      const products = await db.store('products')
      await products.putMany(times(PRODUCTS, (id) => [id, { id, name: `Product ${id}`, sold: 0 }]))
      const cluster = new Cluster(t, mode.target)

      const first = await cluster.start(before)
      const deployed = await cluster.start(change)
      await cluster.stop(first)
      const rolledBack = await cluster.start(before)
      await cluster.stop(deployed)
      const deployedAgain = await cluster.start(change)
      await cluster.stop(rolledBack)
      await cluster.stop(deployedAgain)

      t.deepEqual(cluster.failures.slice(0, 5), [])
      t.is(cluster.warnings.length, change === 'a dropped index' ? 1 : 0, `warnings: ${cluster.warnings}`)
      const orders = await db.store('orders', { mustExist: true })
      t.deepEqual(await orders.keys().toArray(), cluster.acknowledged.toSorted())
      const anyShape = await db.store('products', { version: 'any' })
      const sold = (await anyShape.values().toArray()).reduce((sum, product) => sum + product.sold, 0)
      t.is(sold, cluster.acknowledged.length)
    },
    { needs: ['shared'] },
  )
}
