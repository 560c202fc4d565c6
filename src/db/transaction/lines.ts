// Transactions that lost on the same thing run again one at a time, in the order they lost.
// All at once, they would only lose to each other again.

/** A turn passes on by itself after this long, in case its holder waits for someone behind it. */
const TURN_MS = 1000

interface Line {
  holder: PlaceInLine
  /** A Set keeps the order of arrival, and lets anyone leave. */
  waiting: Set<PlaceInLine>
  timer: NodeJS.Timeout | undefined
}

/** One transaction's place in a line. */
export interface PlaceInLine {
  readonly subject: number
  /** Resolves when it may run. */
  readonly turn: Promise<void>
  readonly start: () => void
}

export class Lines {
  readonly #lines = new Map<number, Line>()

  join(subject: number): PlaceInLine {
    let start!: () => void
    const place = { subject, turn: new Promise<void>((resolve) => (start = resolve)), start }
    const line = this.#lines.get(subject)
    if (line) {
      line.waiting.add(place)
      line.timer ??= setTimeout(() => this.leave(line.holder), TURN_MS)
    } else {
      this.#lines.set(subject, { holder: place, waiting: new Set(), timer: undefined })
      start()
    }
    return place
  }

  leave(place: PlaceInLine): void {
    const line = this.#lines.get(place.subject)
    if (!line) return
    if (line.holder === place) {
      const [next] = line.waiting
      if (next) {
        line.waiting.delete(next)
        line.holder = next
        line.timer?.refresh()
        next.start()
      } else {
        this.#lines.delete(place.subject)
      }
    } else {
      line.waiting.delete(place)
    }
    if (line.waiting.size > 0) return
    clearTimeout(line.timer)
    line.timer = undefined
  }
}
