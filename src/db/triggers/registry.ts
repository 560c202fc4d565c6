import { CairnError } from '../../util/errors.js'
import { callable, checkArgument, checkOptions, name, oneOf } from '../../util/options.js'
import type { Scope } from '../store/scope.js'
import type { TriggerOp, TriggerOptions } from './types.js'

export interface Trigger {
  readonly when: 'before' | 'after'
  readonly ops: readonly TriggerOp[]
  readonly handler: (event: object) => unknown
  /** The view that it was added on, whose keys and codec it gets. */
  readonly scope: Scope
  readonly id: string | undefined
  list: TriggerList
}

const opRule = oneOf('get', 'insert', 'update', 'delete')

/** One database handle's triggers on one store, under all of its names. */
export class TriggerList {
  /** Replaced and never changed, so that a handler may add or remove triggers. */
  all: readonly Trigger[] = []
  readonly names = new Set<Triggers>()

  set(all: readonly Trigger[]): void {
    const ops = new Set(all.flatMap((trigger) => trigger.ops))
    const onGet = ops.delete('get')
    this.all = all
    for (const name of this.names) {
      name.onGet = onGet
      name.onWrite = ops.size > 0
      name.onDelete = ops.has('delete')
    }
  }
}

/** The triggers of the store that one name stands for. The flags let a store without any skip all of this. */
export class Triggers {
  onGet = false
  onWrite = false
  onDelete = false
  list = new TriggerList()

  constructor() {
    this.list.names.add(this)
  }

  /** The name now stands for the store that has `list`. With `takesOwn`, those added under the name come along. */
  moveTo(list: TriggerList, takesOwn: boolean): void {
    const left = this.list
    if (left === list) return
    const own = takesOwn ? left.all.filter(({ scope }) => scope.table.triggers === this) : []
    for (const trigger of own) trigger.list = list
    left.names.delete(this)
    left.set(left.all.filter((trigger) => trigger.list === left))
    this.list = list
    list.names.add(this)
    list.set([...list.all, ...own])
  }

  add(
    scope: Scope,
    when: Trigger['when'],
    given: unknown,
    handler: unknown,
    options: TriggerOptions | undefined,
  ): () => void {
    const ops = Array.isArray(given) && given.length > 0 ? [...(given as TriggerOp[])] : [given as TriggerOp]
    for (const op of ops) checkArgument("a trigger's op", op, opRule)
    checkArgument("a trigger's handler", handler, callable)
    checkOptions<TriggerOptions>(when, options, { id: name })
    const id = options?.id
    if (id !== undefined && this.list.all.some((other) => other.id === id)) {
      const where = `${JSON.stringify(scope.table.name)} already has a trigger ${JSON.stringify(id)}`
      throw new CairnError('TRIGGER_EXISTS', `${where}; remove it first, or choose another id`, {
        store: scope.table.name,
      })
    }
    const trigger: Trigger = { when, ops, handler: handler as Trigger['handler'], scope, id, list: this.list }
    this.list.set([...this.list.all, trigger])
    return () => trigger.list.set(trigger.list.all.filter((other) => other !== trigger))
  }

  remove(id: string): boolean {
    checkArgument("a trigger's id", id, name)
    const before = this.list.all.length
    this.list.set(this.list.all.filter((trigger) => trigger.id !== id))
    return this.list.all.length < before
  }

  /** Those that `op` on this encoded key fires, in the order they were added. */
  matching(when: Trigger['when'], op: TriggerOp, key: Buffer): Trigger[] {
    return this.list.all.filter(
      (trigger) => trigger.when === when && trigger.ops.includes(op) && trigger.scope.holds(key),
    )
  }
}
