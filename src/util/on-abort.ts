const listenersOf = new WeakMap<AbortSignal, Set<() => void>>()

function callListeners({ target }: Event): void {
  for (const listener of listenersOf.get(target as AbortSignal) ?? []) listener()
}

/**
 * Calls `listener` when `signal` aborts, and gives a function that cancels that. A signal searches its whole list
 * for each listener that comes or goes, so any number of these share one entry there.
 */
export function onAbort(signal: AbortSignal, listener: () => void): () => void {
  const listeners = listenersOf.get(signal) ?? new Set()
  if (listeners.size === 0) {
    listenersOf.set(signal, listeners)
    signal.addEventListener('abort', callListeners)
  }
  listeners.add(listener)
  return () => {
    if (listeners.delete(listener) && listeners.size === 0) signal.removeEventListener('abort', callListeners)
  }
}
