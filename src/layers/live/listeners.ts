import { callable, checkArgument, oneOf } from '../../util/options.js'
import { notify } from './batch.js'
import type { LiveChange } from './types.js'

type Listener = (object: object, change?: LiveChange) => unknown

const eventRule = oneOf('add', 'update', 'remove')

export function undone(change: LiveChange): LiveChange {
  return { ...change, value: change.previous, previous: change.value, origin: 'undo' }
}

/** The add, update and remove listeners of a set, a view or a child set. */
export class Listeners {
  readonly #all = new Set<{ event: string; listener: Listener }>()

  constructor(
    readonly report: (error: unknown) => void,
    readonly onUse: (used: boolean) => void = () => {},
  ) {}

  get isUsed(): boolean {
    return this.#all.size > 0
  }

  on(event: string, listener: unknown): () => void {
    checkArgument('the event of on', event, eventRule)
    checkArgument('the listener of on', listener, callable)
    const entry = { event, listener: listener as Listener }
    this.#all.add(entry)
    this.onUse(true)
    return () => {
      if (this.#all.delete(entry)) this.onUse(this.isUsed)
    }
  }

  emitUpdate(object: object, change: LiveChange): void {
    for (const listener of this.#of('update')) {
      notify({
        deliver: () => listener(object, change),
        revert: () => listener(object, undone(change)),
        report: this.report,
      })
    }
  }

  /** Reports an add or a remove. If its batch fails, the opposite event undoes it. */
  emitMembership(object: object, isMember: boolean): void {
    const [event, opposite] = isMember ? ['add', 'remove'] : ['remove', 'add']
    const { report } = this
    const nothing = (): void => {}
    for (const listener of this.#of(opposite))
      notify({ deliver: nothing, revert: () => listener(object), report })
    for (const listener of this.#of(event))
      notify({ deliver: () => listener(object), revert: nothing, report })
  }

  #of(event: string): Listener[] {
    return [...this.#all].filter((entry) => entry.event === event).map((entry) => entry.listener)
  }
}
