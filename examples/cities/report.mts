const BAR_WIDTH = 30

export function number(value: number): string {
  return Math.round(value).toLocaleString('en-US')
}

export function heading(title: string): void {
  console.log(`\n${title}`)
}

export function say(line: string): void {
  console.log(`  ${line}`)
}

/** Starts a clock. The function it returns describes the work done since. */
export function stopwatch(): (count: number, what: string) => string {
  const start = performance.now()
  return (count, what) => {
    const ms = performance.now() - start
    return `${number(count)} ${what} in ${number(ms)} ms (${number((count / ms) * 1000)} a second)`
  }
}

/** Redraws one line on a terminal. A pipe or a file gets a plain line for each quarter. */
export function progressBar(total: number): (done: number) => void {
  const steps = process.stdout.isTTY ? 100 : 4
  let shown = 0
  return (done) => {
    const step = Math.floor((done / total) * steps)
    if (step === shown) return
    shown = step
    const bar = '#'.repeat(Math.floor((done / total) * BAR_WIDTH)).padEnd(BAR_WIDTH, '.')
    const line = `  [${bar}] ${number(done)} of ${number(total)}`
    process.stdout.write(process.stdout.isTTY ? `\r${line}${done === total ? '\n' : ''}` : `${line}\n`)
  }
}
