// Runs every check, even after one fails, so that one run shows all there is to fix.
import { install, installBench } from './lib/install.mjs'
import { main, requireRust, run, ScriptError, tool } from './lib/process.mjs'
import { buildDist } from './lib/targets.mjs'

await main(async () => {
  requireRust()
  await install()
  await installBench()

  const tsc = tool('typescript', 'tsc')
  /** @type {Record<string, () => Promise<number>>} */
  const checks = {
    rustfmt: () => run(['cargo', 'fmt', '--all', '--check']),
    clippy: () =>
      run([
        'cargo',
        'clippy',
        '--locked',
        '--workspace',
        '--all-targets',
        '--all-features',
        '--',
        '-D',
        'warnings',
      ]),
    oxlint: () => run([...tool('oxlint'), '--deny-warnings']),
    prettier: () => run([...tool('prettier'), '--check', '.']),
    // Compiling checks the source, and writes the declarations that the next two are checked against.
    'tsc (source)': () =>
      buildDist().then(
        () => 0,
        (error) => (error instanceof ScriptError ? 1 : Promise.reject(error)),
      ),
    'tsc (examples)': () => run([...tsc, '-p', 'examples', '--noEmit']),
    'tsc (bench)': () => run([...tsc, '-p', 'bench', '--noEmit']),
    'tsc (scripts)': () => run([...tsc, '-p', 'scripts']),
    protocol: () => run([process.execPath, 'scripts/protocol.mjs', '--check']),
    docs: () => run([process.execPath, 'scripts/docs.mjs', '--check']),
  }

  const failed = []
  for (const [name, check] of Object.entries(checks)) {
    console.log(`== ${name}`)
    if ((await check()) !== 0) failed.push(name)
  }
  if (failed.length > 0) {
    throw new ScriptError(`Lint failed: ${failed.join(', ')}. \`npm run format\` fixes formatting.`)
  }
})
