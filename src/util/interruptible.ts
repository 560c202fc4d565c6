import { aborted } from './errors.js'

/** Timers cannot count further. */
const LONGEST_TIMER_MS = 2 ** 31 - 1

interface Interruptions {
  signal?: AbortSignal | undefined
  /** After how many milliseconds to give up, and with which error. */
  timeout?: { after: number; error: () => unknown }
}

/** Settles as `work` does, unless it is interrupted first. The work itself goes on unheard. */
export function interruptible<T>(work: T | PromiseLike<T>, { signal, timeout }: Interruptions): Promise<T> {
  return new Promise<T>((resolve, reject) => {
    const timer =
      timeout && timeout.after <= LONGEST_TIMER_MS
        ? setTimeout(() => fail(timeout.error()), Math.max(0, timeout.after))
        : undefined
    const abort = (): void => fail(signal && aborted(signal))
    const stopWatching = (): void => {
      clearTimeout(timer)
      signal?.removeEventListener('abort', abort)
    }
    const fail = (error: unknown): void => {
      stopWatching()
      reject(error)
    }
    if (signal?.aborted) abort()
    else signal?.addEventListener('abort', abort)
    Promise.resolve(work).then((value) => {
      stopWatching()
      resolve(value)
    }, fail)
  })
}
