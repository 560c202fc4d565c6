import { install } from './lib/install.mjs'
import { main, requireRust, step, tool } from './lib/process.mjs'

await main(async () => {
  requireRust()
  await install()
  await step('Formatting with rustfmt', ['cargo', 'fmt', '--all'])
  await step('Formatting with Prettier', [...tool('prettier'), '--write', '--list-different', '.'])
})
