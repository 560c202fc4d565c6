/** Lets concurrent callers share the next run of `task`. A run that has begun could miss their changes. */
export function coalesce(task: () => Promise<void>): () => Promise<void> {
  let previous = Promise.resolve()
  let next: Promise<void> | undefined
  const start = (): Promise<void> => {
    next = undefined
    return task()
  }
  return () => (next ??= previous = previous.then(start, start))
}
