/**
 * Group commit for peers that lack it: concurrent writes share one atomic commit and its sync.
 * Commits run one at a time, so each sees the effects of all before it.
 */
export function groupCommit<Write>(
  schedule: (start: () => void) => void,
  commit: (writes: Write[]) => void | Promise<void>,
): (write: Write) => Promise<void> {
  let gathering: { writes: Write[]; done: Promise<void> } | undefined
  let previous: Promise<unknown> = Promise.resolve()

  async function run(writes: Write[]): Promise<void> {
    await previous
    await new Promise<void>((resolve) => schedule(resolve))
    gathering = undefined
    await commit(writes)
  }

  return (write) => {
    if (gathering === undefined) {
      const writes: Write[] = []
      gathering = { writes, done: run(writes) }
      // A failure reaches the writers of its own group, through `done`.
      previous = gathering.done.catch(() => {})
    }
    gathering.writes.push(write)
    return gathering.done
  }
}
