// What every suite shares. A suite declares its cases through the runner's own function and fails by throwing.

/** A runner's `test` or `it`. A case fails by rejecting, with an error of `node:assert`. */
export type TestFunction = (title: string, body: () => Promise<void>) => unknown

/** Registers work for the end of the case, whether it passes or not. The last one registered runs first. */
export type Defer = (cleanUp: () => unknown) => void

/** Gives a function that declares a case, which gets a fixture of its own. */
export function casesOf<Fixture>(
  test: TestFunction,
  setUp: (defer: Defer) => Fixture | PromiseLike<Fixture>,
): (title: string, body: (fixture: Fixture, defer: Defer) => Promise<void>) => void {
  return (title, body) => {
    test(title, async () => {
      const cleanUps: (() => unknown)[] = []
      const defer: Defer = (cleanUp) => void cleanUps.unshift(cleanUp)
      const failures: unknown[] = []
      const attempt = (work: () => unknown): Promise<unknown> =>
        (async () => work())().catch((error: unknown) => failures.push(error))
      await attempt(async () => body(await setUp(defer), defer))
      for (const cleanUp of cleanUps) await attempt(cleanUp)
      if (failures.length > 0) throw failures[0]
    })
  }
}
