interface Waiter {
  readonly wake: () => void
  next?: Waiter
}

/** Limits how many tasks run at a time. The others start in order of arrival. */
export class Semaphore {
  #free: number
  // A linked list, since shifting a long array copies it.
  #first: Waiter | undefined
  #last: Waiter | undefined

  constructor(permits: number) {
    this.#free = permits
  }

  async run<Result>(task: () => Promise<Result>): Promise<Result> {
    if (this.#free > 0) this.#free--
    else await new Promise<void>((wake) => this.#enqueue({ wake }))
    try {
      return await task()
    } finally {
      const waiter = this.#first
      this.#first = waiter?.next
      if (waiter) waiter.wake()
      else this.#free++
    }
  }

  #enqueue(waiter: Waiter): void {
    if (this.#first && this.#last) this.#last.next = waiter
    else this.#first = waiter
    this.#last = waiter
  }
}
