// Two ways to share a scarce thing among many callers.

interface Waiter {
  readonly wake: () => void
  next?: Waiter
}

/** Runs a few tasks at a time, in order of arrival. */
export class Limiter {
  #free: number
  // A linked list, since shifting a long array copies it.
  #first: Waiter | undefined
  #last: Waiter | undefined

  constructor(width: number) {
    this.#free = width
  }

  async run<Result>(task: () => Promise<Result>): Promise<Result> {
    if (this.#free > 0) this.#free--
    else await new Promise<void>((wake) => this.#join({ wake }))
    try {
      return await task()
    } finally {
      const waiter = this.#first
      this.#first = waiter?.next
      if (waiter) waiter.wake()
      else this.#free++
    }
  }

  #join(waiter: Waiter): void {
    if (this.#first && this.#last) this.#last.next = waiter
    else this.#first = waiter
    this.#last = waiter
  }
}

/** Callers share the next run of `task`, never one that has begun: that might miss what they just did. */
export function shared(task: () => Promise<void>): () => Promise<void> {
  let previous = Promise.resolve()
  let next: Promise<void> | undefined
  const start = (): Promise<void> => {
    next = undefined
    return task()
  }
  return () => (next ??= previous = previous.then(start, start))
}
