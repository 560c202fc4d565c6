import { open } from 'cairnkv'
import { load } from './data.mjs'
import { fewestHops } from './hops.mjs'

const number = (value: number): string => value.toLocaleString('en-US')

function refuse(message: string): number {
  console.error(`${message}. Give two airport codes, as in: npm run flights -- SFO JFK`)
  return 1
}

async function main(codes: string[]): Promise<number> {
  if (codes.length > 2) return refuse(`Got ${codes.length} arguments`)
  const [origin = 'BRW', destination = 'EYW'] = codes.map((code) => code.toUpperCase())

  await using db = await open({ engine: 'memory' })
  const { airports, routes } = await load(db)
  for (const code of [origin, destination]) {
    if (!(await airports.has(code))) return refuse(`There is no airport ${JSON.stringify(code)} in the data`)
  }
  const show = async (code: string): Promise<string> => {
    const { city, state } = await airports.getOrThrow(code)
    return `${code} (${city}, ${state})`
  }

  console.log('Data from the US FAA and Bureau of Transportation Statistics, by way of vega-datasets')
  console.log(
    `${number(await airports.count())} airports and ${number(await routes.count())} routes flown in 2008`,
  )
  for await (const { from, to, payload } of routes.by('flights').edges({ reverse: true, limit: 1 }))
    console.log(
      `The busiest was ${await show(from)} to ${await show(to)}: ${number(payload.flights)} flights`,
    )

  const journey = await fewestHops(routes, origin, destination)
  const title = `\nFewest hops from ${await show(origin)} to ${await show(destination)}`
  console.log(`${title}: ${journey ? journey.length - 1 : 'no routes connect them'}`)
  let from = origin
  for (const to of journey?.slice(1) ?? []) {
    const flights = (await routes.get(from, to))?.payload.flights ?? 0
    console.log(`  ${await show(from)} to ${await show(to)}, flights that year: ${number(flights)}`)
    from = to
  }
  return 0
}

process.exitCode = await main(process.argv.slice(2))
